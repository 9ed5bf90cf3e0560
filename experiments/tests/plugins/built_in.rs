use std::path::Path;

use darkhole_core::contract::{check_backend, check_controller, check_estimator, check_probes};
use darkhole_core::{Result, Setup, registry};

use crate::small;

/// Checks each plugin of a role at its defaults, and then `variants`. Those that need a setting,
/// those that `cargo xtask new` starts from, and the two that need real optics have tests of their own.
fn check_all(role: &str, check: fn(&str) -> Result<()>, variants: &[&str]) {
    let has_defaults =
        |plugin: &&registry::Registration| plugin.schema().entries().iter().all(|entry| entry.default.is_some());
    let plugins = registry::plugins().into_iter().filter(|plugin| plugin.role() == role).filter(has_defaults);
    let mut texts: Vec<String> = plugins
        .map(|plugin| format!("{}()", plugin.name()))
        .filter(|text| !text.starts_with("My") && !["Modelled()", "Unprobed()"].contains(&text.as_str()))
        .collect();
    assert!(texts.len() >= 2);
    texts.extend(variants.iter().map(|&text| text.to_owned()));
    let failures: Vec<String> = texts.iter().filter_map(|text| Some(check(text).err()?.to_string())).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn estimators_keep_the_contract() {
    check_all(
        "estimator",
        check_estimator,
        &[
            "Kalman(passes: 2)",
            "Kalman(covariance: PerPixel)",
            "Iekf(learn: [Gains, Registration])",
            "IntensityEkf(covariance: Windowed(), learn: [Gains])",
        ],
    );
}

#[test]
fn controllers_keep_the_contract() {
    check_all("controller", check_controller, &[]);
}

#[test]
fn probes_keep_the_contract() {
    check_all("probes", check_probes, &["SincCos(pairs: 3)", "Optimal(pairs: 2)"]);
}

#[test]
fn the_simulator_keeps_the_contract() -> Result<()> {
    check_backend("Simulator()", &Setup::new(small::recipe(Path::new("."), "")?.model()?, 1))
}

/// As a program written before darkhole had a `Modelled` might have named its own.
mod namesake {
    use darkhole::core::{Context, Estimate, Estimator, Frame, Plugin, Result, Setup, register, settings};

    settings! {
        /// A program's own.
        struct NamesakeSettings {
            /// One that the built-in plugin lacks.
            own: bool = true,
        }
    }

    struct Modelled;
    register!(Estimator: Modelled);

    impl Plugin for Modelled {
        type Settings = NamesakeSettings;

        fn build(_: &NamesakeSettings, _: &Setup) -> Result<Self> {
            Ok(Self)
        }
    }

    impl Estimator for Modelled {
        fn update(&mut self, context: &Context<'_>, _: &[Frame]) -> Result<Estimate> {
            Ok(Estimate::new(context.model.field(context.command), vec![0.0; context.layout.samples()]))
        }
    }

    #[test]
    fn a_programs_plugin_takes_the_place_of_a_built_in_one_of_its_name() {
        assert!(settings::parse::<darkhole::core::Choice<dyn Estimator>>("Modelled(own: false)").is_ok());
    }
}

//! Checkpoints of releases 0.1.0 and 0.1.1, in today's form. Nothing else knows how they differ.
//!
//! A built-in plugin is known by the names of its lists, so it is migrated even inside a user's wrapper. All other
//! lists pass through untouched.

use std::collections::BTreeMap;

use darkhole_core::{Complex64, Layout, Learned, Record, Result, State};
use serde::Serialize;

/// The coefficients of the beam's phase, which `Batch` now fits after the offsets.
const BATCH_PHASES: usize = 29;

/// `state` as [`Loop::resume`](darkhole_core::Loop::resume) takes it.
pub fn migrated(state: State, layout: &Layout) -> Result<State> {
    if state.has("record") {
        return Ok(state);
    }
    let mut lists = Lists(state.iter().map(|(name, list)| (name.to_owned(), list.to_vec())).collect());
    lists.migrate_watch(&state, layout)?;
    lists.migrate_loop(&state, layout)?;
    lists.migrate_ledger(layout);
    lists.migrate_controller(state.value("iteration")?);
    lists.migrate_estimator(layout);
    Ok(lists.0.into_iter().collect())
}

/// A list that is damaged stays so, and its owner refuses it.
struct Lists(BTreeMap<String, Vec<f64>>);

impl Lists {
    fn migrate_loop(&mut self, old: &State, layout: &Layout) -> Result<()> {
        let (mut record, figures) = (Record::default(), self.take("figures"));
        State::require("figures", figures.len() >= 4)?;
        record.figures().into_iter().zip(figures).for_each(|((_, figure), saved)| *figure = known(saved));
        record.flags().into_iter().zip(self.take("flags")).for_each(|((_, flag), saved)| *flag = saved == 1.0);
        (record.iteration, record.stage) = (old.value("iteration")?, old.value("stage")?);
        (record.frames, record.probe_frames) = (old.value("frames")?, old.value("probe_frames")?);
        self.put("record", &record);
        let stage_start = ["stage_start_iteration", "stage_start_frames"].map(|name| self.take(name)).concat();
        self.put("stage_start", &stage_start);
        let misfits = ["overconfident_iterations", "large_r_iterations", "large_q_iterations"];
        let misfits = misfits.map(|name| self.take(name).pop().unwrap_or(0.0));
        self.put("misfit_iterations", &misfits);
        self.fill("", &[("unproven_iterations", 0.0), ("full_counts", f64::INFINITY)]);
        self.put("unmodulated", &vec![0.0; layout.samples()]);
        self.put("inherited", &learned(old, "inherited", layout)?);
        let seconds = self.0.remove("clock.seconds").unwrap_or(vec![0.0; 3]);
        self.fill("clock.", &["framed_s", "moving_s", "stage_start_s"].into_iter().zip(seconds).collect::<Vec<_>>());

        if old.has("prediction") {
            let [model_error, consistency] = old.value::<[f64; 2]>("prediction.figures")?.map(known);
            self.put("prediction.model_error", &model_error);
            self.put("prediction.consistency", &consistency);
            self.put("prediction.corrections", &learned(old, "prediction.corrections", layout)?);
            self.put(
                "prediction.incoherent",
                &old.get("prediction.incoherent").zip(old.get("prediction.incoherent_variance")),
            );
        }
        for frame in (0..layout.bands.len()).map(|band| format!("waiting.{band}.")) {
            let Some(contrast) = old.get(&format!("{frame}contrast")) else { continue };
            let exposure_s = old.value(&format!("{frame}exposure_s"))?;
            let variance = contrast.iter().map(|&contrast| layout.camera.variance(contrast, exposure_s));
            self.0.insert(format!("{frame}variance"), variance.collect());
            self.fill(&frame, &[("overhead_s", 0.0), ("reads", 1.0), ("flux", 1.0), ("full_counts", f64::INFINITY)]);
            self.nest(&frame, "sensor.", &["modes_nm", "covariance_nm2"]);
        }
        Ok(())
    }

    fn migrate_watch(&mut self, old: &State, layout: &Layout) -> Result<()> {
        let (command, iteration, [least, most, estimated]) = if old.has("best") {
            ("best.darkest.command_nm", old.value("best.darkest.iteration")?, old.value("best.darkest.contrasts")?)
        } else {
            ("watch.best_command_nm", 0.0, [0.0, old.value("watch.best_contrast")?, f64::NAN])
        };
        let level = known(estimated).map_or(most.min(f64::MAX), |level| level.max(least).min(most));
        self.put("watch.best.command", &old.get(command));
        self.put("watch.best.learned", &learned(old, "best.darkest.learned", layout)?);
        self.fill(
            "watch.best.",
            &[("iteration", iteration), ("level", level), ("bounds.least", least), ("bounds.most", most)],
        );

        let (iteration, level) = (old.value("iteration")?, old.value("contrast")?);
        self.put("watch.present.command", &old.get("command_nm"));
        self.put("watch.present.learned", &Learned::default());
        self.fill(
            "watch.present.",
            &[("iteration", iteration), ("level", level), ("bounds.least", 0.0), ("bounds.most", f64::INFINITY)],
        );
        self.put("watch.corrections", &vec![[0.0, 1.0]; layout.bands.len()]);
        self.fill("watch.", &["returns", "evidence", "last_level", "found_drift"].map(|name| (name, 0.0)));
        Ok(())
    }

    fn migrate_ledger(&mut self, layout: &Layout) {
        if self.has_all("ledger.", &["figures"]) {
            let figures = self.take("ledger.figures");
            self.put("ledger.first_light", &figures.get(..2));
            self.put("ledger.step_light", &figures.get(2));
            self.put("ledger.promised", &figures.get(3));
            self.put("ledger.darkest", &(f64::INFINITY, vec![0.0; layout.actuators()]));
            self.put("ledger.earlier_light", &f64::INFINITY);
            self.fill("ledger.", &["began_flat", "is_steady", "promising_steps", "agreements"].map(|name| (name, 0.0)));
        }
    }

    fn migrate_controller(&mut self, iteration: usize) {
        if self.has_all("controller.", &["before_last_excursion", "halved_to", "iterations_since_halving"]) {
            self.rename("controller.", &[("before_last_excursion", "before_last_bump")]);
            let halving = ["controller.halved_to", "controller.iterations_since_halving"].map(|name| self.take(name));
            self.put("controller.last_halving", &halving.concat());
            // The schedule of `Efc` went by the run's iterations.
            if self.0.remove("controller.is_mid_schedule").is_some() {
                self.put("controller.steps", &iteration);
            }
        }
    }

    fn migrate_estimator(&mut self, layout: &Layout) {
        const AT: &str = "estimator.";
        if self.has_all(AT, &["linearised_at_nm", "applied", "is_first", "information", "figures", "evidence"]) {
            return self.migrate_batch(2 * layout.mirrors.len());
        } else if self.has_all(AT, &["field", "covariance", "blur", "command_nm", "scale"]) {
            self.migrate_per_pixel(layout.actuators());
        } else if self.has_all(AT, &["belief.field", "lit", "belief.covariance"]) {
            self.rename(
                AT,
                &[("belief.covariance", "matrix"), ("blur", "mirror_noise"), ("belief.modes_nm", "sensor.modes_nm")],
            );
            self.nest(AT, "full.", &["matrix", "mirror_noise", "basis", "detail_variances", "sensor"]);
        } else if self.has_all(AT, &["belief.field", "lit", "window.bands"]) {
            self.migrate_windowed(layout);
        } else {
            return;
        }
        let names = [
            ("belief.field", "field"),
            ("belief.incoherent", "light.contrast"),
            ("starlight", "light.starlight"),
            ("command_nm", "command"),
            ("lit", "mirrors.illuminated"),
            ("tuning.surprises", "tuning.large_corrections"),
        ];
        self.rename(AT, &names);
        self.fill(AT, &[("light.starlight", 0.0), ("unseen_variance", 0.0)]);
        let consistency = self.take("estimator.consistency").pop();
        self.put("estimator.consistency", &consistency);
    }

    /// It fitted only the offsets.
    fn migrate_batch(&mut self, offsets: usize) {
        let padded = |list: &[f64]| [list, &[0.0; BATCH_PHASES]].concat();
        for name in ["estimator.applied", "estimator.evidence"] {
            let list = padded(&self.take(name));
            self.put(name, &list);
        }
        let rows: Vec<f64> = self.take("estimator.information").chunks(offsets).flat_map(padded).collect();
        self.put("estimator.information", &[rows, vec![0.0; BATCH_PHASES * (offsets + BATCH_PHASES)]].concat());
        let figures = self.take("estimator.figures");
        self.put("estimator.model_error", &figures.first());
        self.put("estimator.last", &figures.get(1..));
    }

    /// It was a filter of its own, which adapted one scale. In 0.1.0 it kept to the first Jacobian.
    fn migrate_per_pixel(&mut self, actuators: usize) {
        let names =
            [("covariance", "per_pixel.blocks"), ("blur", "per_pixel.mirror_noise"), ("scale", "tuning.error_scale")];
        self.rename("estimator.", &names);
        self.fill("estimator.tuning.", &[("drift_nm2_per_s", 0.0), ("noise_scale", 1.0), ("large_corrections", 0.0)]);
        self.fill("estimator.", &[("outside_variance", 0.0), ("mirrors.relinearised", 0.0)]);
        for name in [
            "light.contrast",
            "mirrors.illuminated",
            "mirrors.learned",
            "mirrors.linearised_at_nm",
            "mirrors.linearised_with",
        ] {
            self.0.entry(format!("estimator.{name}")).or_default();
        }
        if !self.0.contains_key("estimator.mirrors.published") {
            self.put("estimator.mirrors.published", &vec![Complex64::ONE; actuators]);
        }
    }

    fn migrate_windowed(&mut self, layout: &Layout) {
        let [bands, information] =
            ["estimator.window.bands", "estimator.window.information"].map(|name| self.take(name));
        let window: Vec<_> = bands.iter().zip(information.as_chunks::<3>().0.chunks(layout.hole.len())).collect();
        self.put("estimator.window", &window);
        for part in ["estimator.real.", "estimator.imaginary."] {
            let blocks = self.take(&format!("{part}blocks"));
            self.put(&format!("{part}blocks"), &blocks.chunks(layout.actuators()).collect::<Vec<_>>());
            self.rename(part, &[("blur", "mirror_noise")]);
        }
        self.rename(
            "estimator.",
            &[("step_nm", "step"), ("twin.ratios", "ratios"), ("twin.draws", "draws"), ("twin", "member")],
        );
        let names =
            ["window", "real", "imaginary", "step", "variances", "light_variances", "member", "draws", "ratios"];
        self.nest("estimator.", "windowed.", &names);
    }

    fn has_all(&self, at: &str, names: &[&str]) -> bool {
        names.iter().all(|name| self.0.contains_key(&format!("{at}{name}")))
    }

    /// Removes a list. One that is not there is empty.
    fn take(&mut self, name: &str) -> Vec<f64> {
        self.0.remove(name).unwrap_or_default()
    }

    fn put(&mut self, name: &str, value: &impl Serialize) {
        self.0.extend(State::new().with_value(name, value).iter().map(|(name, list)| (name.to_owned(), list.to_vec())));
    }

    /// Adds those of these numbers that are not there.
    fn fill(&mut self, at: &str, numbers: &[(&str, f64)]) {
        for (name, number) in numbers {
            self.0.entry(format!("{at}{name}")).or_insert(vec![*number]);
        }
    }

    /// Renames lists, or whole parts.
    fn rename(&mut self, at: &str, names: &[(&str, &str)]) {
        for (old, new) in names {
            let renamed = |(name, list): (String, Vec<f64>)| match name.strip_prefix(&format!("{at}{old}")) {
                Some(rest) if rest.is_empty() || rest.starts_with('.') => (format!("{at}{new}{rest}"), list),
                _ => (name, list),
            };
            self.0 = std::mem::take(&mut self.0).into_iter().map(renamed).collect();
        }
    }

    /// Moves them into a part.
    fn nest(&mut self, at: &str, part: &str, names: &[&str]) {
        names.iter().for_each(|name| self.rename(at, &[(name, &format!("{part}{name}"))]));
    }
}

/// NaN stood for `None`.
fn known(figure: f64) -> Option<f64> {
    Some(figure).filter(|figure| !figure.is_nan())
}

fn learned(old: &State, name: &str, layout: &Layout) -> Result<Learned> {
    Learned::from_numbers(old.get(name).unwrap_or_default(), layout)
}

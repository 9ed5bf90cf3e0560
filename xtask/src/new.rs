//! `cargo xtask new ROLE NAME`: a working plugin with its test and a recipe, to change into your own.

use std::fs;
use std::path::{Path, PathBuf};

const USAGE: &str = "usage: cargo xtask new estimator|controller|probes|backend NAME";

/// What Rust keeps for itself, as a module's name or at the root of a crate.
const RESERVED: &str = "abstract alloc as async await become box break const continue core crate do dyn else enum \
    extern false final fn for gen if impl in let lib loop macro main match mod move mut override priv pub ref return self \
    static std struct super tests trait true try type typeof unsafe unsized use virtual where while yield";

struct Role {
    /// Its field in a recipe.
    field: &'static str,
    folder: &'static str,
    /// A plugin that compiles as it stands, and is called `placeholder`.
    template: &'static str,
    placeholder: &'static str,
    /// What its recipe names besides, since the defaults may need more than a simple plugin gives.
    partners: &'static str,
}

const ROLES: [Role; 4] = [
    Role {
        field: "estimator",
        folder: "estimators",
        template: include_str!("../templates/estimator.rs"),
        placeholder: "MyEstimator",
        partners: "    probes: SincCos(pairs: 1),\n",
    },
    Role {
        field: "controller",
        folder: "controllers",
        template: include_str!("../templates/controller.rs"),
        placeholder: "MyController",
        partners: "",
    },
    Role {
        field: "probes",
        folder: "probes",
        template: include_str!("../templates/probes.rs"),
        placeholder: "MyProbes",
        partners: "    estimator: Kalman(),\n",
    },
    Role {
        field: "backend",
        folder: "backends",
        template: include_str!("../templates/backend.rs"),
        placeholder: "MyBackend",
        partners: "",
    },
];

pub fn plugin(arguments: &[String]) -> crate::Result {
    write(&crate::root(), arguments)
}

/// Writes the plugin into the workspace at `root`. Nothing is written unless all of it can be new.
fn write(root: &Path, arguments: &[String]) -> crate::Result {
    let [role, name] = arguments else { return Err(USAGE.into()) };
    let role = ROLES.iter().find(|known| known.field == role).ok_or(USAGE)?;
    let words = words_of(name)?;
    let capitalised = |word: &String| word[..1].to_uppercase() + &word[1..];
    let (name, module) = (words.iter().map(capitalised).collect::<String>(), words.join("_").to_lowercase());

    let source = PathBuf::from(format!("{}/src/{module}.rs", role.folder));
    let recipe = PathBuf::from(format!("experiments/recipes/{}.ron", module.replace('_', "-")));
    let list = root.join(role.folder).join("src/lib.rs");
    if RESERVED.split_whitespace().any(|word| word == module) || is_in_use(&name, role) {
        return Err(format!("`{name}` already means something there; choose another name").into());
    }
    if let Some(taken) =
        [&source, &source.with_extension(""), &recipe].into_iter().find(|path| root.join(path).exists())
    {
        return Err(format!("{} already exists; choose another name", taken.display()).into());
    }

    let modules = with_module(&fs::read_to_string(&list)?, &module);
    fs::write(root.join(&source), role.template.replace(role.placeholder, &name))?;
    fs::write(root.join(&recipe), recipe_text(role, &name))?;
    fs::write(list, modules)?;
    println!("Wrote {} and {}. Next:", source.display(), recipe.display());
    println!("  cargo test --workspace --lib {module}");
    println!("  cargo run --release -- run {}", recipe.display());
    Ok(())
}

/// The words of `MyFilter`, `my_filter` or `my-filter`.
fn words_of(name: &str) -> Result<Vec<String>, String> {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    if !name.starts_with(|letter: char| letter.is_ascii_alphabetic()) || !name.chars().all(is_allowed) {
        return Err(format!("`{name}` cannot name a plugin; use letters and digits, such as `MyFilter`"));
    }
    let (mut spaced, mut before) = (String::new(), '_');
    for letter in name.chars() {
        if letter.is_ascii_uppercase() && !before.is_ascii_uppercase() {
            spaced.push('_');
        }
        spaced.push(letter);
        before = letter;
    }
    Ok(spaced.split(['-', '_']).filter(|word| !word.is_empty()).map(str::to_owned).collect())
}

/// Whether the template's code has this name for something else.
fn is_in_use(name: &str, role: &Role) -> bool {
    let code = role.template.lines().filter(|line| !line.trim_start().starts_with("//"));
    let mut names = code.flat_map(|line| line.split(|letter: char| !letter.is_ascii_alphanumeric()));
    name != role.placeholder && names.any(|other| other == name)
}

/// Adds `mod module;` to a crate's list, where rustfmt would put it.
fn with_module(list: &str, module: &str) -> String {
    let mut lines: Vec<&str> = list.lines().collect();
    let declared =
        |line: &'_ &str| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';').map(str::to_owned);
    let after_earlier = lines
        .iter()
        .rposition(|line| declared(line).is_some_and(|other| other.as_str() < module))
        .map(|place| place + 1);
    let mut place = after_earlier.or(lines.iter().position(|line| declared(line).is_some())).unwrap_or(lines.len());
    // An attribute or a doc comment stays with the module below it.
    while place > 0 && ["#[", "///"].iter().any(|start| lines[place - 1].starts_with(start)) {
        place -= 1;
    }
    let declaration = format!("mod {module};");
    lines.insert(place, &declaration);
    lines.join("\n") + "\n"
}

fn recipe_text(Role { field, partners, .. }: &Role, name: &str) -> String {
    format!(
        "// {name} on the built-in instrument.
Experiment(
    instrument: Princeton(),
    dark_hole: Rectangle(x: (7.0, 10.0), y: (-2.0, 2.0), sides: Both),
    {field}: {name}(),
{partners}    stop: (iterations: 20),
)
"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn new(root: &Path, role: &str, name: &str) -> Result<(), String> {
        write(root, &[role.to_owned(), name.to_owned()]).map_err(|error| error.to_string())
    }

    #[test]
    fn a_plugin_is_written_once_under_its_own_name() {
        let folder = tempfile::tempdir().unwrap();
        let (root, read) = (folder.path(), |path: &str| fs::read_to_string(folder.path().join(path)).unwrap());
        fs::create_dir_all(root.join("estimators/src/kalman")).unwrap();
        fs::create_dir_all(root.join("experiments/recipes")).unwrap();
        fs::write(root.join("estimators/src/lib.rs"), "//! Text.\n\n#[doc(hidden)]\npub mod batch;\nmod kalman;\n")
            .unwrap();

        for name in ["fading-memory", "UKF2", "Alpha"] {
            new(root, "estimator", name).unwrap();
        }
        assert!(read("estimators/src/fading_memory.rs").contains("register!(Estimator: FadingMemory);"));
        assert!(read("experiments/recipes/fading-memory.ron").contains("estimator: FadingMemory(),"));
        assert!(read("estimators/src/ukf2.rs").contains("struct UKF2 {"));

        for name in ["FadingMemory", "kalman", "Estimate", "Loop", "lib", "2fast", "../up", "é", ""] {
            assert!(new(root, "estimator", name).is_err(), "{name}");
        }
        assert_eq!(new(root, "observer", "Mine").unwrap_err(), USAGE);
        let list =
            "//! Text.\n\nmod alpha;\n#[doc(hidden)]\npub mod batch;\nmod fading_memory;\nmod kalman;\nmod ukf2;\n";
        assert_eq!(read("estimators/src/lib.rs"), list);
    }
}

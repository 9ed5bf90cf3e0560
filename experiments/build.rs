//! Builds every file of `recipes/` into the program, for `darkhole init`.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=recipes");
    let mut names = Vec::new();
    for entry in fs::read_dir("recipes")? {
        names.extend(entry?.file_name().to_str().and_then(|name| name.strip_suffix(".ron")).map(str::to_owned));
    }
    names.sort();
    let entry = |name: &String| {
        format!("({name:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/recipes/{name}.ron\"))),")
    };
    let list = format!("&[{}]", names.iter().map(entry).collect::<String>());
    fs::write(Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("recipes.rs"), list)
}

//! The tutorial shows the example crate, whose estimator runs its own test here.

#[path = "../../../examples/outside-crate/src/fading.rs"]
mod fading;

#[test]
fn its_blocks_are_the_example_crates_files() {
    let blocks = include_str!("../../../docs/tutorial.md").split("```").skip(1).step_by(2);
    let code = blocks.filter_map(|block| block.split_once('\n')).filter(|(language, _)| language.trim() != "sh");
    let files = [
        include_str!("../../../examples/outside-crate/Cargo.toml"),
        include_str!("../../../examples/outside-crate/src/main.rs"),
        include_str!("../../../examples/outside-crate/src/fading.rs"),
        include_str!("../../../examples/outside-crate/recipe.ron"),
    ];
    let lines = |text: &'static str| text.lines().filter(|line| !line.is_empty());
    assert_eq!(
        code.flat_map(|(_, code)| lines(code)).collect::<Vec<_>>(),
        files.into_iter().flat_map(lines).collect::<Vec<_>>()
    );
}

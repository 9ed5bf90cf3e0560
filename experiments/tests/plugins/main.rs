//! The built-in plugins against the contract, and the plugins that reach outside the program.

mod built_in;
#[cfg(unix)]
mod external;
#[cfg(unix)]
mod process;
mod replay;
mod small;
mod tutorial;

// What `cargo xtask new` writes, each with its own test.
#[path = "../../../xtask/templates/backend.rs"]
mod new_backend;
#[path = "../../../xtask/templates/controller.rs"]
mod new_controller;
#[path = "../../../xtask/templates/estimator.rs"]
mod new_estimator;
#[path = "../../../xtask/templates/probes.rs"]
mod new_probes;

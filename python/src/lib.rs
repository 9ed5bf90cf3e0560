//! `darkhole._native`: the library for the Python package beside it.
//!
//! Everything crosses as flat arrays, tuples and dictionaries. The package gives them their shapes,
//! names and documentation, and `_native.pyi` lists what is here.

// Given a filter, Cargo builds this as a test in spite of `test = false`, and without Python that would not link.
#![cfg(not(test))]

mod catkit2;
mod context;
mod errors;
mod folder;
mod model;
mod own_model;
mod plugins;
mod recipe;
mod run;
mod simulator;
mod sweep;
mod threads;
mod values;

#[pyo3::pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        context::{Covariance, Gate},
        folder::RunFolder,
        model::{Jacobian, Model},
        plugins::check_contract,
        recipe::{Recipe, plugin_schemas, schemas},
        run::Run,
        simulator::Simulator,
        sweep::Sweep,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    const MOST_RUNS: usize = darkhole::sweep::MAX_RUNS;

    #[pyfunction]
    fn command_line(py: Python<'_>, program: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| darkhole::command_line(program, arguments))
    }
}

//! The estimators, controllers and probes, against independent answers and on simulated benches.

mod adaptive;
mod batch;
mod consistency;
mod controllers;
mod dense;
mod dense_default;
mod digging;
mod exposures;
mod future_work;
mod laboratory_day;
mod matrix_free;
mod mixtures;
mod observing;
mod planets;
mod probes;
mod properties;
mod stand;
mod trios;

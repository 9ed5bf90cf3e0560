//! Probe strategies for darkhole.

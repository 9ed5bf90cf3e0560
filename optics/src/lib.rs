//! Coronagraph propagation and Jacobians for darkhole.

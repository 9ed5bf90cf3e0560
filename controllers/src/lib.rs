//! Deformable mirror controllers for darkhole.

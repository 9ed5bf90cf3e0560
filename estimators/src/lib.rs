//! Electric field estimators for darkhole.

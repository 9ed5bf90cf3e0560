//! The field, in double precision: the [`Relay`] takes it to the pupil, and the [`Imager`] on to the camera.

mod as_built;
mod focal_mask;
mod fourier;
mod imager;
mod influence;
mod pixels;
mod plane;
mod projection;
mod relay;
mod series;
mod stamps;
mod strips;

pub(crate) use as_built::Maps;
pub(crate) use darkhole_core::once;
pub(crate) use focal_mask::{Convolution, FocalImage, FocalMask};
pub(crate) use fourier::Fourier;
pub(crate) use imager::{Imager, Planes, Train};
pub(crate) use influence::{Placement, Profile};
pub(crate) use pixels::Pixels;
pub(crate) use plane::{Grid, Plane, centred, fast_size, frequency, vectorised};
pub(crate) use relay::{Beam, Light, Relay, Surface, resampled};
pub(crate) use series::{Axis, Series, on_both_axes};
pub(crate) use stamps::Stamps;

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError};

/// One band's item, from a list that has none, one for all bands, or one for each.
pub(crate) fn of_band<T>(items: &[T], band: usize) -> Option<&T> {
    items.get(band).or(items.first())
}

/// Values that are worked out on first use.
pub(crate) struct Cache<K, V>(Mutex<HashMap<K, Arc<V>>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Cache<K, V> {
    /// Like [`once`], it holds no lock while `make` runs.
    pub fn get(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let values = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = values().get(&key).cloned();
        kept.unwrap_or_else(|| {
            let value = Arc::new(make());
            Arc::clone(values().entry(key).or_insert(value))
        })
    }
}

/// Reusable workspaces, since page faults on new memory cost about as much as a transform.
#[derive(Default)]
pub(crate) struct Pool<B>(Mutex<Vec<B>>);

impl<B: Default> Pool<B> {
    /// Lends `work` buffers that nobody else is using.
    pub fn lend<T>(&self, work: impl FnOnce(&mut B) -> T) -> T {
        let mut buffers = self.0.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or_default();
        let result = work(&mut buffers);
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(buffers);
        result
    }
}

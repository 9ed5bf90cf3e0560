//! Some pixels of the camera, as a choice among a few columns and rows, so that their transform is separable.

use std::sync::OnceLock;

use darkhole_core::Layout;

use super::projection::Projection;

pub(crate) struct Pixels {
    /// The x of each column, in λ₀/D.
    pub across: Vec<f64>,
    /// The y of each row.
    pub down: Vec<f64>,
    /// The place of each pixel in those two lists. Empty for all of them.
    pub chosen: Vec<(usize, usize)>,
    /// The place of each pixel in a frame.
    pub indices: Vec<usize>,
    /// For each band, the sums along x and along y.
    pub(super) projections: Vec<OnceLock<[Projection; 2]>>,
}

impl Pixels {
    fn new(layout: &Layout, columns: &[usize], rows: &[usize], indices: Vec<usize>) -> Self {
        let camera = &layout.camera;
        Self {
            across: columns.iter().map(|&column| camera.position(column).0).collect(),
            down: rows.iter().map(|&row| camera.position(row * camera.width).1).collect(),
            chosen: Vec::new(),
            indices,
            projections: layout.bands.iter().map(|_| OnceLock::new()).collect(),
        }
    }

    /// The same pixels, for another pupil.
    pub fn with_empty_cache(&self) -> Self {
        let Self { across, down, chosen, indices, projections } = self;
        let projections = projections.iter().map(|_| OnceLock::new()).collect();
        Self {
            across: across.clone(),
            down: down.clone(),
            chosen: chosen.clone(),
            indices: indices.clone(),
            projections,
        }
    }

    pub fn whole(layout: &Layout) -> Self {
        let (camera, all) = (&layout.camera, |count| (0..count).collect::<Vec<_>>());
        Self::new(layout, &all(camera.width), &all(camera.height), all(camera.pixels()))
    }

    /// Any grid of points. A field stop gives each the value of the nearest pixel.
    pub fn grid(layout: &Layout, across: Vec<f64>, down: Vec<f64>) -> Self {
        let camera = &layout.camera;
        let nearest = |angle: f64, star: f64, count: usize| {
            ((star + angle * camera.pixels_per_lambda_d).round() as usize).min(count - 1)
        };
        let columns: Vec<usize> = across.iter().map(|&x| nearest(x, camera.star_pixel.0, camera.width)).collect();
        let rows = down.iter().map(|&y| nearest(y, camera.star_pixel.1, camera.height));
        let indices = rows.flat_map(|row| columns.iter().map(move |column| row * camera.width + column)).collect();
        Self { across, down, ..Self::new(layout, &[], &[], indices) }
    }

    pub fn hole(layout: &Layout) -> Self {
        let indices = layout.hole.iter().map(|pixel| pixel.index);
        let places = indices.clone().map(|index| (index % layout.camera.width, index / layout.camera.width));
        let (mut columns, mut rows): (Vec<usize>, Vec<usize>) = places.clone().unzip();
        for list in [&mut columns, &mut rows] {
            list.sort_unstable();
            list.dedup();
        }
        let place = |list: &[usize], wanted| list.partition_point(|&other| other < wanted);
        let chosen = places.map(|(x, y)| (place(&columns, x), place(&rows, y))).collect();
        Self { chosen, ..Self::new(layout, &columns, &rows, indices.collect()) }
    }
}

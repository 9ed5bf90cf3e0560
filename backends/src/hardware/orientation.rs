//! Flips and quarter turns between a device's own grid and the instrument's.

darkhole_core::settings! {
    /// What turns an image in the device's own rows and columns into the instrument's: first the flips, then the turns.
    #[derive(Copy)]
    pub(super) struct Orientation {
        /// Reverses each row.
        flip_x: bool = false,
        /// Reverses each column.
        flip_y: bool = false,
        /// Quarter turns counter-clockwise, from x towards y.
        quarter_turns: i32 = 0 => -3..=3,
    }
}

impl Orientation {
    /// The device's (width, height) for an instrument's grid of this size.
    pub(super) fn device_size(self, (width, height): (usize, usize)) -> (usize, usize) {
        if self.quarter_turns % 2 == 0 { (width, height) } else { (height, width) }
    }

    /// For each place of the instrument's grid, row by row, its place in the device's.
    pub(super) fn device_places(self, size: (usize, usize)) -> Vec<usize> {
        let device_place = |place: usize| {
            let ((mut x, mut y), (mut width, mut height)) = ((place % size.0, place / size.0), size);
            for _ in 0..self.quarter_turns.rem_euclid(4) {
                (x, y, width, height) = (y, width - 1 - x, height, width);
            }
            let column = if self.flip_x { width - 1 - x } else { x };
            let row = if self.flip_y { height - 1 - y } else { y };
            row * width + column
        };
        (0..size.0 * size.1).map(device_place).collect()
    }
}

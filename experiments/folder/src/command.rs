//! A command as an image.

use darkhole_core::array::{Array, Image};
use darkhole_core::{Command, Error, Layout, Result};

/// The shape that a run left its mirrors in.
pub const FILE: &str = "command.fits";

/// A command as (mirror, y, x). A mirror smaller than the largest fills the first rows and columns
/// of its plane, and zeros the rest.
#[derive(Clone, Debug)]
pub struct CommandCube {
    shape: [usize; 3],
    heights_nm: Vec<f64>,
}

impl CommandCube {
    /// The cube of a command.
    pub fn new(layout: &Layout, command: &Command) -> Self {
        let shape = cube_shape(layout);
        let mut heights_nm = vec![0.0; shape.iter().product()];
        cube_places(layout).zip(command.iter()).for_each(|(place, &height)| heights_nm[place] = height);
        Self { shape, heights_nm }
    }

    /// The cube, ready to be written.
    pub fn image(&self) -> Image<'_> {
        Image::new(&self.shape, &self.heights_nm).card("BUNIT", "nm")
    }
}

/// The command in a [`CommandCube`], or in one list of all actuators.
pub fn command_from(layout: &Layout, array: Array) -> Result<Command> {
    let array = array.finite()?;
    if array.shape().iter().filter(|&&length| length > 1).eq([&layout.actuators()]) {
        return Ok(array.into_values().into());
    }
    let mut array = array.with_shape(&cube_shape(layout))?.into_values();
    let command: Command = cube_places(layout).map(|place| std::mem::take(&mut array[place])).collect();
    if array.iter().any(|&height| height != 0.0) {
        return Err(Error::input("the command has heights where a smaller mirror has no actuators")
            .advise("put a smaller mirror in the first rows and columns of its plane, and zeros elsewhere"));
    }
    Ok(command)
}

pub(crate) fn cube_shape(layout: &Layout) -> [usize; 3] {
    let mirrors = layout.mirrors.iter();
    let (height, width) = mirrors.fold((0, 0), |most, mirror| (mirror.height.max(most.0), mirror.width.max(most.1)));
    [layout.mirrors.len(), height, width]
}

/// Each actuator's place in the cube.
pub(crate) fn cube_places(layout: &Layout) -> impl Iterator<Item = usize> {
    let [_, height, width] = cube_shape(layout);
    layout.mirrors.iter().enumerate().flat_map(move |(plane, mirror)| {
        (0..mirror.actuators())
            .map(move |actuator| (plane * height + actuator / mirror.width) * width + actuator % mirror.width)
    })
}

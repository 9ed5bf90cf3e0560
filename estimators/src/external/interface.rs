//! The header's structs, and the memory that they point into.

use darkhole_core::{Complex64, Context, Frame, Pair, Result, Setup};

#[repr(C)]
pub(super) struct CSetup {
    pixels: usize,
    bands: usize,
    actuators: usize,
    positions: *const [f64; 2],
    bands_nm: *const f64,
    parameter_count: usize,
    parameters: *const f64,
    seed: u64,
}

#[repr(C)]
struct CFrame {
    band: usize,
    exposure_s: f64,
    contrast: *const f64,
    variance: *const f64,
    command_nm: *const f64,
    probe: *const Complex64,
}

#[repr(C)]
struct CPair {
    band: usize,
    plus: usize,
    minus: usize,
    measured: *const f64,
    variance: *const f64,
    probe: *const Complex64,
}

#[repr(C)]
pub(super) struct CIteration {
    number: usize,
    contrast: f64,
    command_nm: *const f64,
    jacobian: *const f64,
    step_field: *const Complex64,
    frame_count: usize,
    frames: *const *const CFrame,
    pair_count: usize,
    pairs: *const *const CPair,
}

/// What a [`CSetup`] points into.
pub(super) struct Constants {
    actuators: usize,
    positions: Vec<[f64; 2]>,
    bands_nm: Vec<f64>,
    parameters: Vec<f64>,
    seed: u64,
}

impl Constants {
    pub fn new(setup: &Setup, parameters: &[f64]) -> Self {
        let layout = setup.model.layout();
        Self {
            actuators: layout.actuators(),
            positions: layout.hole.iter().map(|pixel| pixel.position.into()).collect(),
            bands_nm: layout.bands.iter().map(|band| band.wavelength_nm).collect(),
            parameters: parameters.to_vec(),
            seed: setup.seed,
        }
    }

    pub fn samples(&self) -> usize {
        self.positions.len() * self.bands_nm.len()
    }

    /// Its pointers hold for as long as `self` is borrowed.
    pub fn for_c(&self) -> CSetup {
        CSetup {
            pixels: self.positions.len(),
            bands: self.bands_nm.len(),
            actuators: self.actuators,
            positions: self.positions.as_ptr(),
            bands_nm: self.bands_nm.as_ptr(),
            parameter_count: self.parameters.len(),
            parameters: self.parameters.as_ptr(),
            seed: self.seed,
        }
    }
}

/// Gives `call` an iteration whose pointers hold until it returns.
pub(super) fn with_iteration<T>(
    context: &Context<'_>,
    frames: &[Frame],
    call: impl FnOnce(&CIteration) -> T,
) -> Result<T> {
    let (jacobian, command) = (&*context.jacobian.dense()?, context.command);
    let probe_of = |frame: &Frame| jacobian.apply_in_band(&(&*frame.shot.command - command), frame.shot.band);
    let probes: Vec<Vec<Complex64>> = frames.iter().map(probe_of).collect();
    let c_frame = |(frame, probe): (&Frame, &Vec<Complex64>)| CFrame {
        band: frame.shot.band,
        exposure_s: frame.shot.exposure_s,
        contrast: frame.contrast.as_ptr(),
        variance: frame.variance.as_ptr(),
        command_nm: frame.shot.command.as_ptr(),
        probe: probe.as_ptr(),
    };
    let c_frames: Vec<CFrame> = frames.iter().zip(&probes).map(c_frame).collect();

    type Columns = (Vec<Complex64>, Vec<f64>, Vec<f64>);
    let pairs = Pair::among(frames);
    let columns_of = |pair: &Pair<'_>| {
        pair.measurements(jacobian, command).iter().map(|pixel| (pixel.probe, pixel.measured, pixel.variance)).collect()
    };
    let columns: Vec<Columns> = pairs.iter().map(columns_of).collect();
    let place = |frame: &Frame| frames.iter().take_while(|other| !std::ptr::eq(*other, frame)).count();
    let c_pair = |(pair, (probe, measured, variance)): (&Pair<'_>, &Columns)| CPair {
        band: pair.band(),
        plus: place(pair.plus),
        minus: place(pair.minus),
        measured: measured.as_ptr(),
        variance: variance.as_ptr(),
        probe: probe.as_ptr(),
    };
    let c_pairs: Vec<CPair> = pairs.iter().zip(&columns).map(c_pair).collect();

    let step_field =
        context.last_step.map_or_else(|| vec![Complex64::ZERO; context.layout.samples()], |step| jacobian.apply(step));
    // Lists of pointers, rather than of structs, let the structs grow.
    let frame_pointers: Vec<_> = c_frames.iter().map(std::ptr::from_ref).collect();
    let pair_pointers: Vec<_> = c_pairs.iter().map(std::ptr::from_ref).collect();
    Ok(call(&CIteration {
        number: context.iteration,
        contrast: context.contrast,
        command_nm: command.as_ptr(),
        jacobian: jacobian.values().as_ptr(),
        step_field: step_field.as_ptr(),
        frame_count: c_frames.len(),
        frames: frame_pointers.as_ptr(),
        pair_count: c_pairs.len(),
        pairs: pair_pointers.as_ptr(),
    }))
}

//! Units, as headers and headings spell them.

use std::f64::consts::{PI, TAU};

/// What a unit is made of. Optical density is a logarithm, so nothing converts to it by a factor.
#[derive(Clone, Copy)]
pub(crate) enum Base {
    Length,
    Angle,
    Voltage,
    Count,
    Time,
    Energy,
    Density,
}
use Base::{Angle, Count, Density, Energy, Length, Time, Voltage};

/// Each unit's names in lower case and the singular, its size, and its powers.
type Named = (&'static [&'static str], f64, &'static [(Base, i32)]);

const NAMED: &[Named] = &[
    (&["pm", "picometre"], 1e-3, &[(Length, 1)]),
    (&["a", "å", "aa", "angstrom", "ångström"], 0.1, &[(Length, 1)]),
    (&["nm", "nanometre"], 1.0, &[(Length, 1)]),
    (&["um", "micron", "micrometre"], 1e3, &[(Length, 1)]),
    (&["mm", "millimetre"], 1e6, &[(Length, 1)]),
    (&["cm", "centimetre"], 1e7, &[(Length, 1)]),
    (&["m", "metre"], 1e9, &[(Length, 1)]),
    (&["rad", "radian"], 1.0, &[(Angle, 1)]),
    (&["mrad", "milliradian"], 1e-3, &[(Angle, 1)]),
    (&["deg", "degree", "°"], PI / 180.0, &[(Angle, 1)]),
    (&["wave", "cycle"], TAU, &[(Angle, 1)]),
    (&["v", "volt"], 1.0, &[(Voltage, 1)]),
    (&["mv", "millivolt"], 1e-3, &[(Voltage, 1)]),
    (&["kv", "kilovolt"], 1e3, &[(Voltage, 1)]),
    (&["count", "ct", "adu", "dn", "photon", "ph"], 1.0, &[(Count, 1)]),
    (&["s", "sec", "second"], 1.0, &[(Time, 1)]),
    (&["j", "joule"], 1.0, &[(Energy, 1)]),
    (&["erg"], 1e-7, &[(Energy, 1)]),
    (&["w", "watt"], 1.0, &[(Energy, 1), (Time, -1)]),
    (&["od", "absorbance", "abs"], 1.0, &[(Density, 1)]),
    (&["%", "percent"], 0.01, &[]),
    (&["1", "-", "none", "dimensionless", "unitless", "fraction", "ratio", "relative", "normalised"], 1.0, &[]),
    (&["amplitude", "transmission", "transmittance", "arbitrary", "sqrt(contrast)", "√contrast"], 1.0, &[]),
];

/// Other spellings, each with the one in [`NAMED`].
const SPELLINGS: [(&str, &str); 18] = [
    ("meter", "metre"),
    ("normalized", "normalised"),
    ("optical density", "od"),
    ("per cent", "%"),
    ("a.u.", "1"),
    ("n/a", "1"),
    ("arb. units", "1"),
    ("arbitrary units", "1"),
    (" of surface", ""),
    (" surface", ""),
    (" per ", "/"),
    ("\u{b5}", "u"),
    ("\u{3bc}", "u"),
    ("**", ""),
    ("^", ""),
    ("⁻", "-"),
    ("¹", "1"),
    ("²", "2"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Unit {
    /// In nanometres, radians, volts, counts, seconds and joules.
    size: f64,
    powers: [i32; 7],
}

impl Unit {
    const ONE: Self = Self { size: 1.0, powers: [0; 7] };

    /// A product such as `microns`, `um/V`, `m V-2` or `1/nm`, in any letter case.
    pub fn parse(text: &str) -> Option<Self> {
        let respell = |text: String, (from, to): &(&str, &str)| text.replace(from, to);
        let text = SPELLINGS.iter().fold(text.trim().to_lowercase(), respell);
        let mut unit = None;
        for (place, part) in text.trim_matches(['[', ']']).split('/').enumerate() {
            for factor in part.split([' ', '.', '*', '·']).filter(|factor| !factor.is_empty()) {
                let (name, power) = match factor.find(|c: char| c.is_ascii_digit() || c == '-') {
                    None | Some(0) => (factor, 1),
                    Some(at) => (&factor[..at], factor[at..].parse().ok().filter(|power| (-3..=3).contains(power))?),
                };
                // `ms` is not the plural of `m`.
                let singular = name.strip_suffix('s').filter(|singular| singular.len() > 2).unwrap_or(name);
                let is_it = |(names, ..): &&Named| names.contains(&name) || names.contains(&singular);
                let ((_, size, powers), power) = (NAMED.iter().find(is_it)?, if place == 0 { power } else { -power });
                let unit = unit.get_or_insert(Self::ONE);
                unit.size *= size.powi(power);
                powers.iter().for_each(|&(base, own)| unit.powers[base as usize] += own * power);
            }
        }
        unit
    }

    /// How many of the unit `other` it is, if they measure the same thing.
    pub fn size_in(self, other: &str) -> Option<f64> {
        Self::parse(other).filter(|other| other.powers == self.powers).map(|other| self.size / other.size)
    }

    pub fn power(self, base: Base) -> i32 {
        self.powers[base as usize]
    }
}

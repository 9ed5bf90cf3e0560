//! A table of values against wavelength, read by its headings.

use crate::heading::units_in;
use crate::unit::{Base, Unit};
use crate::{Array, Error, Result};

/// The quantity that a curve tabulates. Its scale is arbitrary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ordinate {
    /// A filter's transmission. An optical density is converted.
    Transmission,
    /// Photons for each nanometre. Energy for each unit of wavelength is converted.
    Photons,
}

impl Ordinate {
    fn is_named_in(self, heading: &str) -> bool {
        let heading = heading.to_lowercase();
        let starts: &[&str] = if self == Self::Transmission { &["transm", "throughput"] } else { &["photon", "flux"] };
        let is_it =
            |word: &str| word == "t" && self == Self::Transmission || starts.iter().any(|it| word.starts_with(it));
        heading.split(|c: char| !c.is_alphabetic()).any(is_it)
    }

    /// The conversion to this quantity from a wavelength and a value in `unit`.
    fn law(self, unit: &str) -> Option<fn(f64, f64) -> f64> {
        let unit = Unit::parse(unit)?;
        let [length, count, energy] = [Base::Length, Base::Count, Base::Energy].map(|base| unit.power(base));
        match self {
            _ if unit.size_in("1").is_some() => Some(|_, value| value),
            // Some makers plot it downwards, as the logarithm of the transmission.
            Self::Transmission if unit.size_in("OD").is_some() => Some(|_, density| 10_f64.powf(-density.abs())),
            Self::Photons if (count, energy) == (1, 0) => Some(|_, photons| photons),
            Self::Photons if (count, energy) == (0, 1) && [-1, -3].contains(&length) => {
                Some(|wavelength_nm, energy| wavelength_nm * energy)
            }
            _ => None,
        }
    }
}

impl Array {
    /// Its points, as (wavelength in nm, value), in the file's order.
    pub fn curve(&self, ordinate: Ordinate) -> Result<Vec<(f64, f64)>> {
        let (points, columns, strides) = match *self.shape() {
            [2, points @ (3..)] if self.headings.is_empty() => (points, 2, (1, points)),
            [points @ (2..), columns @ (2..)] => (points, columns, (columns, 1)),
            _ => {
                return Err(Error::input(format!("{} has the shape {:?}", self.origin, self.shape))
                    .advise("give two columns: wavelengths, and their values"));
            }
        };
        let names_wavelength =
            |heading: &String| ["wavel", "lambda", "λ"].iter().any(|it| heading.to_lowercase().contains(it));
        let first = self.headings.iter().position(names_wavelength).unwrap_or(0);
        let second = self.value_column(ordinate, first, columns)?;

        // A unit after the path comes first, then the column's heading, then any title.
        let to_nm = |unit: &str| Unit::parse(unit)?.size_in("nm");
        let (lengths, others): (Vec<_>, Vec<_>) = self.declared_units().into_iter().partition(|it| to_nm(it).is_some());
        let in_titles: Vec<String> = self.notes.iter().flat_map(|note| units_in(note)).collect();
        let heading = |column: usize| self.headings.get(column).map_or("", String::as_str);
        let in_heading =
            |column: usize| units_in(heading(column)).into_iter().min_by_key(|it| Unit::parse(it).is_none());
        let length = lengths.into_iter().chain(in_heading(first)).next();
        let length = length.or_else(|| in_titles.iter().find(|unit| to_nm(unit).is_some()).cloned());
        let unit = others.into_iter().chain(in_heading(second)).next().or_else(|| {
            let is_named = ordinate == Ordinate::Transmission && ordinate.is_named_in(heading(second));
            in_titles.into_iter().find(|unit| !is_named && ordinate.law(unit).is_some())
        });
        length
            .iter()
            .filter(|unit| to_nm(unit).is_none())
            .try_for_each(|unit| self.refuse_unit(unit, "wavelengths"))?;
        let wanted = if ordinate == Ordinate::Transmission { "a transmission" } else { "photons per nm" };
        unit.iter().filter(|unit| ordinate.law(unit).is_none()).try_for_each(|unit| self.refuse_unit(unit, wanted))?;

        let scale = length.and_then(|unit| to_nm(&unit)).unwrap_or(1.0);
        let law = unit.and_then(|unit| ordinate.law(&unit)).unwrap_or(|_, value| value);
        let point = |point: usize| {
            let [wavelength, value] = [first, second].map(|column| self.values[point * strides.0 + column * strides.1]);
            let (wavelength_nm, value) = (scale * wavelength, law(scale * wavelength, value));
            (wavelength_nm.is_finite() && value.is_finite()).then_some((wavelength_nm, value)).ok_or_else(|| {
                Error::input(format!("point {} of {} is blank or non-finite", point + 1, self.origin))
                    .advise("remove it")
            })
        };
        (0..points).map(point).collect()
    }

    /// The wavelengths that its path limits it to, as in `filter.csv[590 to 710]`.
    pub fn span_nm(&self) -> Option<(f64, f64)> {
        self.remarks.span_nm
    }

    fn value_column(&self, ordinate: Ordinate, wavelengths: usize, columns: usize) -> Result<usize> {
        let others = || (0..columns).filter(|&column| column != wavelengths);
        let headed = |fits: &dyn Fn(&str) -> bool| -> Vec<usize> {
            others().filter(|&column| self.headings.get(column).is_some_and(|heading| fits(heading))).collect()
        };
        let mut found = headed(&|heading| ordinate.is_named_in(heading));
        if let Some(column) = self.remarks.column {
            found = others().filter(|other| other + 1 == column).collect();
        } else if columns == 2 {
            found = others().collect();
        } else if found.is_empty() && ordinate == Ordinate::Transmission {
            let is_density = |unit: &String| Unit::parse(unit).is_some_and(|unit| unit.power(Base::Density) == 1);
            found = headed(&|heading| units_in(heading).iter().any(is_density));
        }
        if let [column] = found[..] {
            return Ok(column);
        }
        let example = format!("column {}", found.first().copied().or(others().next()).unwrap_or(1) + 1);
        Err(Error::input(format!("{} has {columns} columns, and it is not clear which has the values", self.origin))
            .advise(format!("name one, counting from 1, as in {}", self.path_with(&example))))
    }
}

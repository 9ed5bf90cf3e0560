//! From the unit that a file states to the one that its reader needs.

use crate::unit::Unit;
use crate::{Array, Error, Result, doubt, heading};

impl Array {
    /// Converts it to `unit`, such as `"nm"` or `"nm/V"`, or `"1"` for a ratio. A file that states no unit is taken to
    /// be in that one. One whose unit is unknown, or measures something else, is refused.
    pub fn in_unit(self, unit: &str) -> Result<Self> {
        self.in_one_of(&[unit]).map(|(array, _)| array)
    }

    /// Like [`Self::in_unit`], to the first of `units` with the same dimension. Also returns that unit, if the file
    /// states one.
    pub fn in_one_of<'a>(mut self, units: &[&'a str]) -> Result<(Self, Option<&'a str>)> {
        // Every column is taken for values in the one unit.
        if let Some(times) = self.headings.first().filter(|first| heading::is_of_times(first)) {
            self.doubt(format_args!("begins with a column of times, `{times}`"), "remove that column")?;
        }
        let Some(stated) = self.stated_unit(units != ["1"])? else { return Ok((self, None)) };
        let own = Unit::parse(&stated);
        let Some((unit, factor)) = units.iter().find_map(|&unit| Some((unit, own?.size_in(unit)?))) else {
            let wanted = if units == ["1"] { "a pure number".to_owned() } else { units.join(" or ") };
            return self.refuse_unit(&stated, &wanted).map(|()| (self, None));
        };
        self.values.iter_mut().for_each(|value| *value *= factor);
        self.remarks.units = vec![unit.to_owned()];
        Ok((self, Some(unit)))
    }

    /// Takes it to be in the `unit` that the `setting` gives, and refuses a file that states another.
    pub fn assuming(mut self, unit: &str, setting: &str) -> Result<Self> {
        if let Some(own) = self.stated_unit(true)? {
            let known = Unit::parse(&own);
            if known.and_then(|known| known.size_in(unit)) != Some(1.0) {
                let line = self.path_with(&format!("in {unit}"));
                doubt(
                    Error::input(format!("{} is in `{own}`, but `{setting}` says `{unit}`", self.origin))
                        .advise(format!("remove `{setting}`; or, if the file is mistaken, write {line}")),
                )?;
            }
            if known.is_some() {
                return Ok(self);
            }
        }
        self.remarks.units = vec![unit.to_owned()];
        Ok(self)
    }

    /// Refuses the unit `stated`, where `wanted` is needed.
    pub(crate) fn refuse_unit(&self, stated: &str, wanted: &str) -> Result<()> {
        let fault = if Unit::parse(stated).is_some() { "cannot be converted to" } else { "is no known unit for" };
        let advice = format!("check that it is the right file, or give its real unit in {}", self.path_with("in …"));
        self.doubt(format_args!("is in `{stated}`, which {fault} {wanted}"), advice)
    }

    /// The units after its path, or else the one in its FITS header.
    pub(crate) fn declared_units(&self) -> Vec<String> {
        if !self.remarks.units.is_empty() {
            return self.remarks.units.clone();
        }
        let cards = ["BUNIT", "UNITS", "UNIT"].into_iter().filter_map(|keyword| self.text(keyword));
        cards.map(str::trim).filter(|unit| !unit.is_empty()).take(1).map(str::to_owned).collect()
    }

    /// A word in a title's brackets may be any remark, so it counts as an unknown unit only if one `is_expected`.
    fn stated_unit(&self, is_expected: bool) -> Result<Option<String>> {
        let mut units = self.declared_units();
        if units.is_empty() {
            let in_notes = self.notes.iter().flat_map(|note| heading::units_in(note));
            units = self.headings.iter().flat_map(|heading| heading::units_in(heading)).chain(in_notes).collect();
            if !is_expected || units.iter().any(|unit| Unit::parse(unit).is_some()) {
                units.retain(|unit| Unit::parse(unit).is_some());
            }
        }
        let Some(other) = units.iter().find(|unit| Unit::parse(unit) != Unit::parse(&units[0])) else {
            return Ok(units.into_iter().next());
        };
        let advice = format!("say which, as in {}", self.path_with(&format!("in {other}")));
        self.doubt(format_args!("speaks of both `{}` and `{other}`", units[0]), advice).map(|()| None)
    }
}

//! Finding the wanted array among a file's variables and the fields of its structs, in any of MATLAB's formats.

use crate::element::row_major;
use crate::{Array, Choice, Contents, Error, Result, limits};

/// What a variable says about itself before its numbers.
pub(crate) struct Summary {
    pub name: String,
    pub shape: Vec<usize>,
    pub complex: bool,
    /// What it is and what to do about it, if it is not a full numeric array.
    pub obstacle: Option<(&'static str, &'static str)>,
}

/// Variables or fields, each with whatever its format needs to read it.
pub(crate) type Variables<Place> = Vec<(Summary, Place)>;

pub(crate) const SPARSE: (&str, &str) = ("sparse", "save full(variable) instead");
pub(crate) const STRUCT: (&str, &str) = ("a struct without fields", "check that it is the right variable");
pub(crate) const NOT_NUMERIC: (&str, &str) =
    ("text, a cell array, an array of structs or an object", "save the matrix as a variable of its own");

impl Summary {
    /// `numbers` gives so many values, column by column: the real parts, and then any imaginary ones.
    pub fn array(&self, mut numbers: impl FnMut(usize) -> Result<Vec<f64>>) -> Result<Array> {
        let count = limits::count(&self.shape)?;
        let mut part = || numbers(count).map(|values| row_major(&self.shape, &values));
        let values = part()?;
        let (imaginary, notes) = (self.complex.then(part).transpose()?, vec![self.name.clone()]);
        Ok(Array { imaginary, notes, ..Array::new(self.shape.clone(), values) })
    }

    pub fn is_array(&self) -> bool {
        ![Some(NOT_NUMERIC), Some(STRUCT)].contains(&self.obstacle)
            && !self.shape.contains(&0)
            && self.shape.iter().any(|&length| length > 1)
    }
}

pub(crate) fn listed<Place>(variables: Variables<Place>) -> Contents {
    variables.into_iter().map(|(summary, _)| (summary.name, summary.shape)).collect()
}

/// The wanted array. A name such as `out.dm1.V` leads through structs, which `fields` opens.
pub(crate) fn find<Place>(
    mut variables: Variables<Place>,
    choice: Choice<'_>,
    mut fields: impl FnMut(Place) -> Result<Variables<Place>>,
) -> Result<(Summary, Place)> {
    let mut steps: Vec<Choice<'_>> = match choice {
        Choice::Named(path) if variables.iter().all(|(summary, _)| summary.name != path) => {
            path.rsplit('.').map(Choice::Named).collect()
        }
        _ => vec![choice.unordered()],
    };
    let mut path = String::new();
    while let Some(step) = steps.pop() {
        // Without a name, notes and single numbers saved beside an array do not count.
        if !matches!(step, Choice::Named(_)) && variables.iter().any(|(summary, _)| summary.is_array()) {
            variables.retain(|(summary, _)| summary.is_array());
        }
        let names: Vec<String> = variables.iter().map(|(summary, _)| format!("{path}{}", summary.name)).collect();
        let index = match step {
            Choice::Named(name) => Choice::Named(&format!("{path}{name}")).among(&names)?,
            other => other.among(&names)?,
        };
        let ((summary, place), name) = (variables.swap_remove(index), &names[index]);
        let refusal =
            |(what, advice): (&str, &str)| Error::input(format!("its variable {name} is {what}")).advise(advice);
        match summary.obstacle {
            Some(STRUCT) => variables = fields(place)?,
            Some(obstacle) => return Err(refusal(obstacle)),
            None if steps.is_empty() => return Ok((summary, place)),
            None => return Err(refusal(("an array, which has no fields", &format!("write [{name}]")))),
        }
        if variables.is_empty() {
            return Err(refusal(STRUCT));
        }
        path = format!("{name}.");
    }
    let names: Vec<&str> = variables.iter().take(20).map(|(summary, _)| summary.name.as_str()).collect();
    Err(Error::input(format!("its variable {} is a struct, with {}", path.trim_end_matches('.'), names.join(", ")))
        .advise(format!("choose a field by adding it to the path, as in [{path}{}]", names[0])))
}

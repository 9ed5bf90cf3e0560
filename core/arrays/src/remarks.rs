//! What the square brackets after a path say about the file: `[SCI]`, `[in um]`, `[column 3, 590 to 710]`, `[as is]`.

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Remarks {
    /// The array, among several.
    pub name: Option<String>,
    /// They take the place of the file's own. A curve may have two.
    pub units: Vec<String>,
    /// The column with a curve's values, counted from 1.
    pub column: Option<usize>,
    /// The part of a curve that is meant.
    pub span_nm: Option<(f64, f64)>,
    /// Whether the user says that it is right, however it looks.
    pub is_vouched_for: bool,
}

impl Remarks {
    pub fn parse(brackets: Option<&str>) -> Self {
        let (mut remarks, mut name) = (Self::default(), Vec::new());
        for part in brackets.into_iter().flat_map(|brackets| brackets.split(',')) {
            let words = part.trim();
            let span = |(low, high): (&str, &str)| low.trim().parse().ok().zip(high.trim().parse().ok());
            if words == "as is" {
                remarks.is_vouched_for = true;
            } else if let Some(unit) = words.strip_prefix("in ") {
                remarks.units.push(unit.trim().to_owned());
            } else if let Some(column) = words.strip_prefix("column ").and_then(|number| number.parse().ok()) {
                remarks.column = Some(column);
            } else if let Some(span_nm) = words.split_once(" to ").and_then(span) {
                remarks.span_nm = Some(span_nm);
            } else {
                name.push(part);
            }
        }
        Self { name: (!name.is_empty()).then(|| name.join(",").trim().to_owned()), ..remarks }
    }
}

//! A user's optical model, by way of the adapter of `_own_model.py`.

use std::sync::Arc;

use darkhole::core::{
    self, Command, Complex64, CustomModel, Jacobian, JacobianOperator, Layout, ModelSource, Result, Setup,
};
use numpy::ToPyArray;
use pyo3::prelude::*;

use crate::model::{Model, check_room, dense_bytes};
use crate::plugins::Adapter;
use crate::threads::or_unwind;
use crate::values::{self, values_of};

impl ModelSource for Adapter {
    fn model(&self, setup: &Setup, start: &Command) -> Result<Arc<dyn core::Model>> {
        // One of darkhole's own has no need of Python.
        if let Some(model) = self.call(|object| Ok(object.cast::<Model>().ok().map(|own| own.get().model.clone())))? {
            return Ok(model);
        }
        let (layout, adapter, command) = (setup.model.layout().clone(), self.clone(), start.clone());
        let sizes = layout.clone();
        let gives: String = self.call(move |adapter| {
            let py = adapter.py();
            adapter.call_method1("begin", (values::layout(py, &sizes)?, command.to_pyarray(py)))?.extract()
        })?;
        let field = move |command: &Command, band| or_unwind(adapter.samples("field", command, band, Vec::new()));
        let (adapter, sizes) = (self.clone(), layout.clone());
        let model = match gives.as_str() {
            "field" => return Ok(Arc::new(CustomModel::poked(&layout, start, field)?)),
            "jacobian" => CustomModel::new(&layout, self.matrix(&layout, start)?)?
                .with_jacobian(move |command| or_unwind(adapter.matrix(&sizes, command))),
            // The methods that suit a small problem need its matrix, which takes too many products to be made often.
            _ if Jacobian::is_held_for(&layout) => CustomModel::new(&layout, self.matrix(&layout, start)?)?,
            _ => {
                let about = move |command: &Command| {
                    Jacobian::from_operator(&sizes, Products { adapter: adapter.clone(), command: command.clone() })
                };
                CustomModel::new(&layout, about(start))?.with_jacobian(about)
            }
        };
        Ok(Arc::new(model.with_field(field)))
    }
}

impl Adapter {
    /// What a method gives for a command and a band, and for a `vector` unless that is empty.
    fn samples(
        &self,
        method: &'static str,
        command: &Command,
        band: usize,
        vector: Vec<Complex64>,
    ) -> Result<Vec<Complex64>> {
        let command = command.clone();
        self.call(move |adapter| {
            let command = command.to_pyarray(adapter.py());
            values_of(&if vector.is_empty() {
                adapter.call_method1(method, (command, band))?
            } else {
                adapter.call_method1(method, (command, band, vector.to_pyarray(adapter.py())))?
            })
        })
    }

    fn matrix(&self, layout: &Layout, command: &Command) -> Result<Jacobian> {
        check_room("the model's Jacobian", dense_bytes(layout))?;
        let command = command.clone();
        let values =
            self.call(move |adapter| values_of(&adapter.call_method1("matrix", (command.to_pyarray(adapter.py()),))?))?;
        Ok(Jacobian::new(layout, values))
    }
}

struct Products {
    adapter: Adapter,
    command: Command,
}

impl JacobianOperator for Products {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        or_unwind(self.adapter.samples("product", &self.command, band, heights_nm.to_vec()))
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        or_unwind(self.adapter.samples("adjoint", &self.command, band, field.to_vec()))
    }
}

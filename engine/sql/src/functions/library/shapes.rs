//! Vectors and geometries. A distance is summed in 64 bits, in the order of the dimensions.

use std::sync::Arc;

use freshet_storage::data::{Geometry, SqlType, Value};
use freshet_storage::{Result, bail};

use super::count;
use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;

const VECTOR: Type = Type::Vector;
const GEOMETRY: Type = Type::Exactly(SqlType::Geometry);

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("vec_distance_l2 <->", &[VECTOR, VECTOR], FLOAT, |a| {
        let [squares] = sums(a, |x, y| [(x - y) * (x - y)])?;
        Ok(squares.sqrt().into())
    }),
    row("vec_distance_cosine <=>", &[VECTOR, VECTOR], FLOAT, |a| {
        let [product, left, right] = sums(a, |x, y| [x * y, x * x, y * y])?;
        let cosine = if product == 0.0 { 0.0 } else { product / (left * right).sqrt() };
        Ok((1.0 - cosine.clamp(-1.0, 1.0)).into())
    }),
    row("vec_distance_ip <#>", &[VECTOR, VECTOR], FLOAT, |a| {
        sums(a, |x, y| [x * y]).map(|[product]| (0.0 - product).into())
    }),
    row("vec_dims", &[VECTOR], INTEGER, |a| Ok(count(vector(a, 0)?.len()))),
    row("vec_norm", &[VECTOR], FLOAT, |a| {
        Ok(vector(a, 0)?.iter().map(|&x| f64::from(x) * f64::from(x)).sum::<f64>().sqrt().into())
    }),
    row("vec_to_text", &[VECTOR], TEXT, |a| {
        Ok(Value::Vector(vector(a, 0)?).to_string().replace(',', ", ").into())
    }),
    row("st_point", &[FLOAT, FLOAT], GEOMETRY, |a| {
        Ok(Geometry::point(a.float(0), a.float(1))?.into())
    }),
    row("st_makeenvelope", &[FLOAT, FLOAT, FLOAT, FLOAT], GEOMETRY, |a| {
        Ok(Geometry::rectangle([0, 1, 2, 3].map(|place| a.float(place)))?.into())
    }),
    row("st_geomfromtext", &[TEXT], GEOMETRY, |a| Ok(Geometry::from_wkt(a.text(0))?.into())),
    row("st_geomfromgeojson", &[TEXT], GEOMETRY, from_geojson),
    row("st_geomfromgeojson", &[JSON], GEOMETRY, from_geojson),
    row("st_astext", &[GEOMETRY], TEXT, |a| Ok(a.value(0))),
    row("st_x", &[GEOMETRY], FLOAT, |a| Ok(a.geometry(0).position()?.map(|[x, _]| x).into())),
    row("st_y", &[GEOMETRY], FLOAT, |a| Ok(a.geometry(0).position()?.map(|[_, y]| y).into())),
];

fn from_geojson(a: &Arguments) -> Result<Value> {
    Ok(Geometry::from_geojson(a.text(0))?.into())
}

/// A vector, or text or an array as a vector of its own length.
fn vector(a: &Arguments, place: usize) -> Result<Arc<[f32]>> {
    let mut value = a.value(place);
    loop {
        let dimensions = match &value {
            Value::Vector(floats) => return Ok(floats.clone()),
            Value::Array(array) => array.values().len(),
            _ => a.text(place).split(',').count(),
        };
        value = value.cast(SqlType::vector(dimensions)?)?;
    }
}

/// The sums of some terms over the dimensions of two vectors.
fn sums<const N: usize>(a: &Arguments, terms: impl Fn(f64, f64) -> [f64; N]) -> Result<[f64; N]> {
    let (left, right) = (vector(a, 0)?, vector(a, 1)?);
    if left.len() != right.len() {
        bail!(DataException, "the vectors have {} and {} dimensions", left.len(), right.len());
    }
    Ok(left.iter().zip(&*right).fold([0.0; N], |sums, (&x, &y)| {
        let terms = terms(x.into(), y.into());
        std::array::from_fn(|place| sums[place] + terms[place])
    }))
}

//! Shapes in the plane, held as little-endian ISO WKB, and the boxes that bound them.
//!
//! Bytes are checked by [`Walk`] before the `wkb` crate sees them, since it trusts the headers of a
//! shape's members. The same walk finds a bounding box, and allocates nothing.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use geo_traits::GeometryTrait;
use serde::{Deserialize, Serialize};
use wkb::writer::{WriteOptions, write_geometry};

use super::json::Node;
use super::text::{hex_bytes, invalid};
use super::{Json, SqlType};
use crate::{Error, Result, bail, error};

/// Collections, one inside another.
const MAX_NESTING: usize = 32;
const LITTLE_ENDIAN: u8 = 1;

const POINT: u32 = 1;
const LINE: u32 = 2;
const POLYGON: u32 = 3;
/// The kind of a MULTIPOINT, a MULTILINESTRING or a MULTIPOLYGON is this much above its members'.
const MULTI: u32 = 3;
const COLLECTION: u32 = 7;

/// A point, a line, a polygon, or a collection of them.
///
/// It is read from WKT, GeoJSON or WKB, and printed as WKT.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Geometry(Arc<[u8]>);

/// The least and greatest x and y of some shapes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BoundingBox {
    /// The least x and y.
    pub min: [f64; 2],
    /// The greatest x and y.
    pub max: [f64; 2],
}

impl BoundingBox {
    /// The box around a shape, unless that is empty or malformed.
    pub fn of_wkb(wkb: &[u8]) -> Option<Self> {
        Walk::whole(wkb).ok()?
    }

    /// The box around both.
    pub fn union(self, other: Self) -> Self {
        Self {
            min: [0, 1].map(|axis| self.min[axis].min(other.min[axis])),
            max: [0, 1].map(|axis| self.max[axis].max(other.max[axis])),
        }
    }

    /// Whether they share a point, if only on an edge.
    pub fn overlaps(&self, other: &Self) -> bool {
        (0..2).all(|axis| self.min[axis] <= other.max[axis] && other.min[axis] <= self.max[axis])
    }
}

fn too_deep() -> Error {
    error!(Limit, "the geometry nests past the limit of {MAX_NESTING} collections")
}

fn malformed(why: impl fmt::Display) -> Error {
    error!(InvalidText, "the geometry is malformed: {why}")
}

impl Geometry {
    /// Bytes that have been checked.
    pub(super) fn of(wkb: &[u8]) -> Self {
        Self(wkb.into())
    }

    /// Refuses bytes that no geometry is held as.
    pub(super) fn check(wkb: &[u8]) -> Result<()> {
        Walk::whole(wkb)?;
        if wkb[0] == LITTLE_ENDIAN { Ok(()) } else { Err(malformed("it is big-endian")) }
    }

    /// Reads ISO WKB in either byte order.
    pub fn from_wkb(wkb: &[u8]) -> Result<Self> {
        Walk::whole(wkb)?;
        match wkb[0] {
            LITTLE_ENDIAN => Ok(Self::of(wkb)),
            _ => Self::written(&wkb::reader::read_wkb(wkb).map_err(malformed)?),
        }
    }

    /// Its little-endian ISO WKB.
    pub fn as_wkb(&self) -> &[u8] {
        &self.0
    }

    /// The point at `x` and `y`, which must be finite.
    pub fn point(x: f64, y: f64) -> Result<Self> {
        Self::flat(&[POINT], &[x, y])
    }

    /// The rectangle with these corners.
    #[doc(hidden)]
    pub fn rectangle([left, low, right, high]: [f64; 4]) -> Result<Self> {
        Self::flat(&[POLYGON, 1, 5], &[left, low, left, high, right, high, right, low, left, low])
    }

    fn flat(header: &[u32], coordinates: &[f64]) -> Result<Self> {
        if coordinates.iter().any(|x| !x.is_finite()) {
            bail!(InvalidArgument, "the coordinates of a geometry must be finite");
        }
        let header = header.iter().flat_map(|word| word.to_le_bytes());
        let body = coordinates.iter().flat_map(|x| x.to_le_bytes());
        Ok(Self([LITTLE_ENDIAN].into_iter().chain(header).chain(body).collect()))
    }

    /// Its x and y, if it is a point that is not empty. Another shape is an error.
    #[doc(hidden)]
    pub fn position(&self) -> Result<Option<[f64; 2]>> {
        if u32::from_le_bytes([1, 2, 3, 4].map(|place| self.0[place])) % 1000 != POINT {
            bail!(InvalidArgument, "only a POINT has an x and a y");
        }
        Ok(BoundingBox::of_wkb(&self.0).map(|bounds| bounds.min))
    }

    fn written(shape: &impl GeometryTrait<T = f64>) -> Result<Self> {
        let (mut wkb, endianness) = (Vec::new(), wkb::Endianness::LittleEndian);
        write_geometry(&mut wkb, shape, &WriteOptions { endianness }).map_err(malformed)?;
        Self::check(&wkb).map(|()| Self(wkb.into()))
    }

    /// Reads WKT, such as `POINT(1 2)`.
    pub fn from_wkt(text: &str) -> Result<Self> {
        let not_wkt = |why: &str| invalid(text, SqlType::Geometry, &format!(": {why}"));
        // The parser recurses without a limit, and stops at the end of a shape whatever follows.
        let (bare, mut depth) = (text.trim_ascii(), 0usize);
        for (place, byte) in bare.bytes().enumerate() {
            depth = (depth + usize::from(byte == b'(')).saturating_sub((byte == b')').into());
            if depth > MAX_NESTING + 3 {
                return Err(too_deep());
            }
            let is_empty = || {
                bare.as_bytes()[..=place]
                    .last_chunk()
                    .is_some_and(|word: &[u8; 5]| word.eq_ignore_ascii_case(b"empty"))
            };
            if byte == 0 || (depth == 0 && place + 1 < bare.len() && (byte == b')' || is_empty())) {
                return Err(not_wkt("there is more after the shape"));
            }
        }
        Self::written(&wkt::Wkt::<f64>::from_str(bare).map_err(not_wkt)?)
    }

    /// Reads a geometry object of GeoJSON, such as `{"type": "Point", "coordinates": [1, 2]}`.
    pub fn from_geojson(text: &str) -> Result<Self> {
        let hint =
            ": GeoJSON needs a geometry's \"type\", and \"coordinates\" or \"geometries\" to match";
        let wkt = geojson_as_wkt(&text.parse::<Json>()?.tree());
        Self::from_wkt(&wkt.ok_or_else(|| invalid(text, SqlType::Geometry, hint))?.0)
    }
}

/// A GeoJSON object as WKT, and whether it has a third coordinate.
fn geojson_as_wkt(object: &Node) -> Option<(String, bool)> {
    fn list<'a>(
        node: &'a Node,
        mut each: impl FnMut(&'a Node) -> Option<String>,
    ) -> Option<String> {
        match node {
            Node::Array(items) if items.is_empty() => Some("EMPTY".into()),
            Node::Array(items) => Some(format!(
                "({})",
                items.iter().map(&mut each).collect::<Option<Vec<_>>>()?.join(",")
            )),
            _ => None,
        }
    }
    fn positions(node: &Node, depth: usize, has_z: &mut bool) -> Option<String> {
        if depth > 0 {
            return list(node, |item| positions(item, depth - 1, has_z));
        }
        let Node::Array(numbers) = node else { return None };
        *has_z |= numbers.len() == 3;
        let number = |node: &Node| match node {
            Node::Word(word) => word.parse().ok().map(|x: f64| x.to_string()),
            _ => None,
        };
        Some(numbers.iter().map(number).collect::<Option<Vec<_>>>()?.join(" "))
    }

    let Node::Object(members) = object else { return None };
    let Node::String(kind) = members.get("\"type\"")? else { return None };
    let (kind, mut has_z) = (kind.trim_matches('"'), false);
    let mut coordinates = |depth| positions(members.get("\"coordinates\"")?, depth, &mut has_z);
    let body = match kind {
        "Point" => {
            coordinates(0).map(|xy| if xy.is_empty() { "EMPTY".into() } else { format!("({xy})") })
        }
        "LineString" | "MultiPoint" => coordinates(1),
        "Polygon" | "MultiLineString" => coordinates(2),
        "MultiPolygon" => coordinates(3),
        "GeometryCollection" => list(members.get("\"geometries\"")?, |member| {
            geojson_as_wkt(member).inspect(|(_, z)| has_z |= z).map(|(wkt, _)| wkt)
        }),
        _ => None,
    }?;
    Some((format!("{kind} {}{body}", if has_z { "Z " } else { "" }), has_z))
}

/// Reads WKT, GeoJSON, or WKB in hexadecimal.
impl FromStr for Geometry {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim_ascii() {
            json if json.starts_with('{') => Self::from_geojson(json),
            hex if hex.starts_with('0')
                && let Some(wkb) = hex_bytes(hex) =>
            {
                Self::from_wkb(&wkb)
            }
            wkt => Self::from_wkt(wkt),
        }
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shape, mut text) = (wkb::reader::read_wkb(&self.0), String::new());
        wkt::to_wkt::write_geometry(&mut text, &shape.expect("it was checked"))
            .expect("WKB is WKT");
        f.pad(&text)
    }
}

/// Passes over WKB, and checks it.
struct Walk<'a> {
    rest: &'a [u8],
    /// The byte order and the dimensions, as 0 to 3 for XY, XYZ, XYM and XYZM. Members share them.
    form: Option<(u8, u32)>,
    bounds: Option<BoundingBox>,
}

impl<'a> Walk<'a> {
    fn whole(wkb: &'a [u8]) -> Result<Option<BoundingBox>> {
        let mut walk = Self { rest: wkb, form: None, bounds: None };
        walk.shape(None, 0)?;
        if walk.rest.is_empty() { Ok(walk.bounds) } else { Err(malformed("bytes follow its end")) }
    }

    fn take<const N: usize>(&mut self, order: u8) -> Result<[u8; N]> {
        let (taken, rest) =
            self.rest.split_first_chunk().ok_or_else(|| malformed("it is cut short"))?;
        let mut taken = *taken;
        if order != LITTLE_ENDIAN {
            taken.reverse();
        }
        self.rest = rest;
        Ok(taken)
    }

    fn count(&mut self, order: u8) -> Result<u32> {
        self.take(order).map(u32::from_le_bytes)
    }

    /// A member of a MULTI shape must be of the `wanted` kind, and must not be empty.
    fn shape(&mut self, wanted: Option<u32>, depth: usize) -> Result<()> {
        let [order] = self.take(LITTLE_ENDIAN)?;
        let code = self.count(order)?;
        let (kind, form) = (code % 1000, (order, code / 1000));
        if order > LITTLE_ENDIAN || form.1 > 3 || !(POINT..=COLLECTION).contains(&kind) {
            return Err(malformed("it is not ISO WKB. An SRID is not supported"));
        } else if *self.form.get_or_insert(form) != form || wanted.is_some_and(|w| w != kind) {
            return Err(malformed("its members differ in kind, dimensions or byte order"));
        }
        let count = match kind {
            POINT => u32::from(self.position(form, true)?.is_some()),
            _ => self.count(order)?,
        };
        match kind {
            _ if count == 0 && wanted.is_some() => Err(malformed("a member is empty")),
            POINT => Ok(()),
            LINE if count == 1 => Err(malformed("a line needs two points")),
            LINE => (0..count).try_for_each(|_| self.position(form, false).map(drop)),
            POLYGON => (0..count).try_for_each(|_| self.ring(form)),
            COLLECTION if depth == MAX_NESTING => Err(too_deep()),
            COLLECTION => (0..count).try_for_each(|_| self.shape(None, depth + 1)),
            _ => (0..count).try_for_each(|_| self.shape(Some(kind - MULTI), depth)),
        }
    }

    fn ring(&mut self, form: (u8, u32)) -> Result<()> {
        let (count, mut first, mut last) = (self.count(form.0)?, None, None);
        for _ in 0..count {
            last = self.position(form, false)?;
            first = first.or(last);
        }
        if count < 4 || first != last {
            return Err(malformed("a ring needs four points, and must end where it starts"));
        }
        Ok(())
    }

    /// An empty point has NaN for every coordinate.
    fn position(
        &mut self,
        (order, dimensions): (u8, u32),
        may_be_empty: bool,
    ) -> Result<Option<[f64; 2]>> {
        let mut all = [0.0; 4];
        let used = &mut all[..2 + dimensions.count_ones() as usize];
        used.iter_mut()
            .try_for_each(|x| self.take(order).map(|bytes| *x = f64::from_le_bytes(bytes)))?;
        if may_be_empty && used.iter().all(|x| x.is_nan()) {
            return Ok(None);
        } else if used.iter().any(|x| !x.is_finite()) {
            return Err(malformed("a coordinate is not finite"));
        }
        let point = BoundingBox { min: [all[0], all[1]], max: [all[0], all[1]] };
        self.bounds = Some(self.bounds.map_or(point, |bounds| bounds.union(point)));
        Ok(Some(point.min))
    }
}

//! Numbers. A result that is out of range, or is no number, is an error.

use datafusion::common::ScalarValue;
use datafusion::functions::math;
use datafusion::logical_expr::Expr;
use freshet_storage::data::Rounding::{self, Down, Nearest, ToZero, Up};
use freshet_storage::data::{Decimal, SqlType, Value};
use freshet_storage::{Error, Result, bail, error};

use crate::functions::builtin::*;
use crate::functions::evaluate::Arguments;
use crate::functions::resolve::quoted;
use crate::functions::{Arithmetic, widest_decimal};

const DECIMAL: Type = Type::Decimal;
const ROUNDED: Type = Type::Chosen(rounded_type);

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("abs", &[FLOAT], FLOAT, |a| Ok(a.float(0).abs().into())),
    row("abs", &[INTEGER], INTEGER, |a| integer(a.integer(0).unsigned_abs().into())),
    row("abs", &[DECIMAL], Type::Like(0), |a| Ok(a.decimal(0).max(a.decimal(0).negated()).into())),
    row("sign", &[FLOAT], FLOAT, |a| Ok(sign(a.float(0)).into())),
    row("sign", &[INTEGER], INTEGER, |a| Ok(a.integer(0).signum().into())),
    row("sign", &[DECIMAL], NUMERIC, |a| Ok((a.decimal(0).units().signum() as i64).into())),
    row("round", &[FLOAT, INTEGER], FLOAT, |a| round(a, Nearest)).optional(1),
    row("round", &[INTEGER, INTEGER], INTEGER, |a| round(a, Nearest)).optional(1),
    row("round", &[DECIMAL, INTEGER], ROUNDED, |a| round(a, Nearest)).optional(1),
    row("trunc truncate", &[FLOAT, INTEGER], FLOAT, |a| round(a, ToZero)).optional(1),
    row("trunc truncate", &[INTEGER, INTEGER], INTEGER, |a| round(a, ToZero)).optional(1),
    row("trunc truncate", &[DECIMAL, INTEGER], ROUNDED, |a| round(a, ToZero)).optional(1),
    row("ceil ceiling", &[FLOAT], FLOAT, |a| round(a, Up)),
    row("ceil ceiling", &[INTEGER], INTEGER, |a| round(a, Up)),
    row("ceil ceiling", &[DECIMAL], ROUNDED, |a| round(a, Up)),
    row("floor", &[FLOAT], FLOAT, |a| round(a, Down)),
    row("floor", &[INTEGER], INTEGER, |a| round(a, Down)),
    row("floor", &[DECIMAL], ROUNDED, |a| round(a, Down)),
    row("div", &[INTEGER, INTEGER], INTEGER, |a| {
        Arithmetic::Divide.integers(a.integer(0), a.integer(1)).map(Value::from)
    }),
    row("div", &[DECIMAL, DECIMAL], NUMERIC, |a| {
        let (dividend, divisor) = (a.decimal(0), a.decimal(1));
        Ok(dividend.plus(dividend.remainder(divisor)?.negated())?.divided_by(divisor)?.into())
    }),
    row("gcd", &[INTEGER, INTEGER], INTEGER, |a| integer(gcd(a))),
    row("lcm", &[INTEGER, INTEGER], INTEGER, |a| {
        integer((i128::from(a.integer(0)) * i128::from(a.integer(1))).abs() / gcd(a).max(1))
    }),
    row("sqrt", &[FLOAT], FLOAT, |a| match a.float(0) {
        x if x < 0.0 => bail!(InvalidPower, "a negative number has no square root"),
        x => Ok(x.sqrt().into()),
    }),
    row("cbrt", &[FLOAT], FLOAT, |a| finite(a, f64::cbrt)),
    row("power pow ^", &[FLOAT, FLOAT], FLOAT, |a| power(a.float(0), a.float(1))),
    row("exp", &[FLOAT], FLOAT, |a| scaled(a.float(0).exp(), a.float(0).is_finite())),
    row("ln", &[FLOAT], FLOAT, |a| Ok(positive(a.float(0))?.ln().into())),
    row("log log10", &[FLOAT], FLOAT, |a| Ok(positive(a.float(0))?.log10().into())),
    row("log2", &[FLOAT], FLOAT, |a| Ok(positive(a.float(0))?.log2().into())),
    row("log", &[FLOAT, FLOAT], FLOAT, |a| log(positive(a.float(0))?, positive(a.float(1))?)),
    row("pi", &[], FLOAT, |_| Ok(std::f64::consts::PI.into())),
    row("degrees", &[FLOAT], FLOAT, |a| finite(a, |x| x / 1f64.to_radians())),
    row("radians", &[FLOAT], FLOAT, |a| finite(a, f64::to_radians)),
    row("sin", &[FLOAT], FLOAT, |a| finite(a, f64::sin)),
    row("cos", &[FLOAT], FLOAT, |a| finite(a, f64::cos)),
    row("tan", &[FLOAT], FLOAT, |a| finite(a, f64::tan)),
    row("cot", &[FLOAT], FLOAT, |a| finite(a, |x| x.tan().recip())),
    row("asin", &[FLOAT], FLOAT, |a| finite(a, f64::asin)),
    row("acos", &[FLOAT], FLOAT, |a| finite(a, f64::acos)),
    row("atan", &[FLOAT], FLOAT, |a| finite(a, f64::atan)),
    row("atan2", &[FLOAT, FLOAT], FLOAT, |a| Ok(a.float(0).atan2(a.float(1)).into())),
    row("sinh", &[FLOAT], FLOAT, |a| finite(a, f64::sinh)),
    row("cosh", &[FLOAT], FLOAT, |a| finite(a, f64::cosh)),
    row("tanh", &[FLOAT], FLOAT, |a| finite(a, f64::tanh)),
    row("width_bucket", &[FLOAT, FLOAT, FLOAT, INTEGER], INTEGER, bucket),
    kernel("random", &[], FLOAT, math::random).volatile(),
];

fn out_of_range(sql_type: SqlType) -> Error {
    error!(OutOfRange, "the result is out of range for {sql_type}")
}

fn integer(n: i128) -> Result<Value> {
    n.try_into().map(Value::Integer).map_err(|_| out_of_range(SqlType::Integer))
}

fn sign(x: f64) -> f64 {
    if x == 0.0 || x.is_nan() { 0.0 } else { x.signum() }
}

fn gcd(a: &Arguments) -> i128 {
    let (mut a, mut b) = (a.integer(0).unsigned_abs(), a.integer(1).unsigned_abs());
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a.into()
}

/// Applies a function, which may give NaN or an infinity only if it is given one.
fn finite(a: &Arguments, function: fn(f64) -> f64) -> Result<Value> {
    let (x, y) = (a.float(0), function(a.float(0)));
    if (y.is_nan() && !x.is_nan()) || (y.is_infinite() && x.is_finite()) {
        bail!(OutOfRange, "the argument {} is out of the function's range", a.value(0));
    }
    Ok(y.into())
}

/// A result, which has overflowed or underflowed if it should be neither zero nor infinite.
fn scaled(result: f64, should_be_normal: bool) -> Result<Value> {
    if should_be_normal && (result == 0.0 || result.is_infinite()) {
        return Err(out_of_range(SqlType::Float));
    }
    Ok(result.into())
}

fn power(base: f64, exponent: f64) -> Result<Value> {
    if base == 0.0 && exponent < 0.0 {
        bail!(InvalidPower, "zero has no negative power");
    } else if base < 0.0 && exponent.is_finite() && exponent.fract() != 0.0 {
        bail!(InvalidPower, "a negative number has only whole powers");
    }
    scaled(base.powf(exponent), base != 0.0 && base.is_finite() && exponent.is_finite())
}

fn positive(x: f64) -> Result<f64> {
    if x <= 0.0 {
        bail!(InvalidLogarithm, "only a number above zero has a logarithm");
    }
    Ok(x)
}

fn log(base: f64, x: f64) -> Result<Value> {
    let quotient = Arithmetic::Divide.floats(x.ln(), base.ln())?;
    // A quotient of two rounded logarithms misses whole numbers, as for 1000 to the base 10.
    Ok(if base.powf(quotient.round()) == x { quotient.round() + 0.0 } else { quotient }.into())
}

fn bucket(a: &Arguments) -> Result<Value> {
    let ([x, from, to], buckets) = ([0, 1, 2].map(|place| a.float(place)), a.integer(3));
    if buckets < 1 || x.is_nan() || from == to || !(to - from).is_finite() {
        bail!(
            InvalidArgument,
            "width_bucket() takes a number, two finite bounds and a count over 0"
        );
    }
    let share = (x - from) / (to - from);
    integer(match share {
        ..0.0 => 0,
        1.0.. => i128::from(buckets) + 1,
        _ => ((x - from) * buckets as f64 / (to - from)).min(buckets as f64 - 1.0) as i128 + 1,
    })
}

/// A DECIMAL has the scale that it is rounded to, if that is a constant.
fn rounded_type(arguments: &[Expr]) -> Result<SqlType> {
    let places = match arguments.get(1) {
        None => Some(0),
        Some(Expr::Literal(ScalarValue::Int64(n), _)) => *n,
        Some(Expr::Cast(cast)) => quoted(&cast.expr).and_then(|digits| digits.parse().ok()),
        Some(_) => None,
    };
    Ok(widest_decimal(places.and_then(|places: i64| places.max(0).try_into().ok())))
}

fn round(a: &Arguments, rounding: Rounding) -> Result<Value> {
    // No number has a digit that is further from its point.
    let places = a.maybe_integer(1).unwrap_or(0).clamp(-400, 400);
    match a.value(0) {
        Value::Float(x) => round_float(x, places, rounding),
        Value::Integer(n) if places >= 0 => Ok(n.into()),
        Value::Integer(n) => Ok(Decimal::from(n).round(places, rounding)?.into()),
        _ => Ok(a.decimal(0).round(places, rounding)?.into()),
    }
}

/// Rounds the digits that the number is shown with. So 2.675 goes to 2.68, although the nearest
/// float is a little less.
fn round_float(x: f64, places: i64, rounding: Rounding) -> Result<Value> {
    let whole = match rounding {
        Nearest => f64::round,
        Down => f64::floor,
        Up => f64::ceil,
        ToZero => f64::trunc,
    };
    if places == 0 || !x.is_finite() {
        return Ok(whole(x).into());
    } else if (1..=15).contains(&places) {
        let unit = 10i64.pow(places as u32) as f64;
        let units = x * unit;
        if units.abs() < 1e11 && whole(units - 1e-3) == whole(units + 1e-3) {
            return Ok((whole(units) / unit + 0.0).into());
        }
    }
    let shown = format!("{x:e}");
    let (digits, exponent) = shown.split_once('e').expect("it has an exponent");
    let exponent: i64 = exponent.parse().expect("an exponent is a number");
    let rounded = digits.parse::<Decimal>()?.round(places + exponent, rounding)?;
    SqlType::Float.parse(&format!("{rounded}e{exponent}"))
}

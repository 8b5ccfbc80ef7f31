//! Types from optional crates, each behind the feature of its name. Those of `indexmap` are with
//! the other hash tables.

#[cfg(feature = "uuid")]
plain!(uuid::Uuid => "Uuid");

#[cfg(feature = "rust_decimal")]
mod decimal {
    use rust_decimal::Decimal;

    use crate::state::{Inspector, Persistent, Shape};
    use pronto_codec::digest;

    /// Any crate in the build can turn on `serde-float`. Serde then sees only the nearest `f64`, so
    /// it is the tally that must notice a value which does not come back.
    impl Persistent for Decimal {
        fn shape() -> Shape<Self> {
            // SAFETY: the type holds no pointer.
            let shape = unsafe { Shape::new("Decimal") };
            match digest(&Self::ONE).ok() == digest(&1f64).ok() {
                true => shape.has_untagged_variants(),
                false => shape,
            }
        }

        fn inspect(&self, inspector: &mut Inspector<'_>) {
            let exact = xxhash_rust::xxh3::xxh3_64(&self.normalize().serialize());
            inspector.untagged("Decimal", exact);
        }
    }
}

#[cfg(feature = "chrono")]
plain!(
    chrono::DateTime<chrono::Utc> => "DateTime<Utc>",
    chrono::DateTime<chrono::FixedOffset> => "DateTime<FixedOffset>",
    chrono::DateTime<chrono::Local> => "DateTime<Local>",
    chrono::NaiveDate => "NaiveDate",
    chrono::NaiveTime => "NaiveTime",
    chrono::NaiveDateTime => "NaiveDateTime",
    chrono::TimeDelta => "TimeDelta",
    chrono::Month => "chrono::Month",
    chrono::Weekday => "chrono::Weekday",
);

#[cfg(feature = "time")]
plain!(
    time::Date => "Date",
    time::Time => "Time",
    time::OffsetDateTime => "OffsetDateTime",
    time::PrimitiveDateTime => "PrimitiveDateTime",
    time::UtcDateTime => "UtcDateTime",
    time::UtcOffset => "UtcOffset",
    time::Duration => "time::Duration",
    time::Month => "time::Month",
    time::Weekday => "time::Weekday",
);

#[cfg(feature = "bytes")]
mod buffers {
    use crate::state::{Persistent, Shape};

    impl Persistent for bytes::Bytes {
        fn shape() -> Shape<Self> {
            Shape::opaque("Bytes", "a `Bytes`, which may be shared")
        }
    }

    impl Persistent for bytes::BytesMut {
        fn shape() -> Shape<Self> {
            Shape::opaque("BytesMut", "a `BytesMut`, which may be shared")
        }
    }
}

#[cfg(feature = "serde_json")]
mod json {
    use std::collections::BTreeMap;

    use serde_json::{Map, Number, Value};

    use crate::state::survey::{JSON_NUMBER, JSON_PRECISION};
    use crate::state::walk::Storage::Nodes;
    use crate::state::{Inspector, Persistent, Restorer, Shape};

    /// Any crate in the build can turn on `preserve_order`, which makes a `Map` a hash table.
    const MAP_IS_HASHED: bool =
        size_of::<Map<String, Value>>() != size_of::<BTreeMap<String, Value>>();

    impl Persistent for Number {
        fn shape() -> Shape<Self> {
            // SAFETY: it is a plain number or, with `arbitrary_precision`, a `String` of its own.
            let shape = unsafe { Shape::new(JSON_NUMBER) };
            match std::mem::needs_drop::<Self>() {
                true => shape.holds::<Precise>().allocates(),
                false => shape,
            }
        }

        fn inspect(&self, inspector: &mut Inspector<'_>) {
            // SAFETY: it has a block only as a `String`, which has no padding.
            unsafe { inspector.blocks(self, usize::from(std::mem::needs_drop::<Self>())) };
        }
    }

    /// Records in an identity that numbers are written with `arbitrary_precision`.
    struct Precise;

    impl Persistent for Precise {
        fn shape() -> Shape<Self> {
            // SAFETY: it has no bytes.
            unsafe { Shape::new(JSON_PRECISION) }.version(1)
        }
    }

    impl Persistent for Map<String, Value> {
        fn shape() -> Shape<Self> {
            // SAFETY: it is a `BTreeMap` or an `IndexMap` with std's hasher. Its keys need no
            // mending, and `restore` replaces an empty table and visits each value.
            let shape = unsafe { Shape::new("json::Map") }
                .holds::<Value>()
                .allocates();
            if MAP_IS_HASHED {
                shape.needs_mending()
            } else {
                shape
            }
        }

        fn inspect(&self, inspector: &mut Inspector<'_>) {
            // SAFETY: its only field is an `IndexMap` with std's hasher, or else a `BTreeMap`.
            let is_inside = unsafe {
                match MAP_IS_HASHED {
                    true => inspector.blocks(self, if self.is_empty() { 0 } else { 2 }),
                    false => inspector.root(self),
                }
            };
            if is_inside && !self.is_empty() {
                inspector.entries(Nodes, self);
            }
        }

        fn restore(&mut self, restorer: &Restorer) {
            if self.is_empty() {
                restorer.reset(self, Map::new());
            }
            restorer.visit_all(self.values_mut());
        }
    }

    impl Persistent for Value {
        fn shape() -> Shape<Self> {
            // SAFETY: these are all that its variants can own, and `restore` visits the two that nest.
            let shape = unsafe { Shape::new("json::Value") }
                .holds::<String>()
                .holds::<Number>();
            shape.holds::<Vec<Value>>().holds::<Map<String, Value>>()
        }

        fn inspect(&self, inspector: &mut Inspector<'_>) {
            match self {
                Value::String(text) => inspector.visit(text),
                Value::Array(values) => inspector.visit(values),
                Value::Object(map) => inspector.visit(map),
                Value::Number(number) => inspector.visit(number),
                Value::Null | Value::Bool(_) => {}
            }
        }

        fn restore(&mut self, restorer: &Restorer) {
            match self {
                Value::Array(values) => restorer.visit(values),
                Value::Object(map) => restorer.visit(map),
                Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => {}
            }
        }
    }
}

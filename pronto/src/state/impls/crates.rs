//! Types from optional crates, each behind the feature of its name. Those of `indexmap` are with
//! the other hash tables.

#[cfg(feature = "uuid")]
plain!(uuid::Uuid => "Uuid");

#[cfg(feature = "rust_decimal")]
plain!(rust_decimal::Decimal => "Decimal");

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

    use crate::state::walk::Storage::Nodes;
    use crate::state::{Inspector, Persistent, Restorer, Shape};

    /// Any crate in the build can turn on `preserve_order`, which makes a `Map` a hash table.
    const MAP_IS_HASHED: bool =
        size_of::<Map<String, Value>>() != size_of::<BTreeMap<String, Value>>();

    impl Persistent for Number {
        fn shape() -> Shape<Self> {
            // SAFETY: it is a plain number or, with `arbitrary_precision`, a `String` of its own.
            unsafe { Shape::new("json::Number") }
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
            inspector.entries(Nodes, self);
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
            let shape = unsafe { Shape::new("json::Value") }.holds::<String>();
            shape.holds::<Vec<Value>>().holds::<Map<String, Value>>()
        }

        fn inspect(&self, inspector: &mut Inspector<'_>) {
            match self {
                Value::String(text) => inspector.visit(text),
                Value::Array(values) => inspector.visit(values),
                Value::Object(map) => inspector.visit(map),
                Value::Null | Value::Bool(_) | Value::Number(_) => {}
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

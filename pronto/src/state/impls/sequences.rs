//! Boxes, strings and the containers whose elements can be changed in place.

use std::collections::{LinkedList, VecDeque};
use std::ffi::{CStr, CString, OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::state::shape::ARRAY;
use crate::state::walk::Storage::Nodes;
use crate::state::{Inspector, Persistent, Restorer, Shape};

plain!(CStr, OsStr, Path);

/// Implements `Persistent` for an owner of one buffer of bytes, given its start and capacity.
macro_rules! buffer {
    ($name:ident, |$this:ident| $start:expr, $capacity:expr) => {
        impl Persistent for $name {
            fn shape() -> Shape<Self> {
                // SAFETY: it points only to its own buffer of bytes.
                unsafe { Shape::new(stringify!($name)) }.allocates()
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                let $this = self;
                inspector.allocation($start, $capacity);
            }
        }
    };
}

buffer!(String, |text| text.as_ptr(), text.capacity());
buffer!(
    CString,
    |text| text.as_ptr(),
    text.as_bytes_with_nul().len()
);
buffer!(OsString, |text| text.as_os_str(), text.capacity());
buffer!(PathBuf, |path| path.as_path(), path.capacity());

/// Implements `Persistent` for a sequence of `T` with an `iter_mut`.
macro_rules! sequence {
    ($name:expr, $ty:ty $(where $len:ident)?, |$shape:ident| $finish:expr, |$this:ident, $inspector:ident| $inspect:expr) => {
        impl<T: Persistent $(, const $len: usize)?> Persistent for $ty {
            fn shape() -> Shape<Self> {
                // SAFETY: it points only to memory of its own, and `restore` visits each element.
                let $shape = unsafe { Shape::new($name) }.element::<T>();
                $finish
            }

            fn inspect(&self, $inspector: &mut Inspector<'_>) {
                let $this = self;
                $inspect
            }

            fn restore(&mut self, restorer: &Restorer) {
                restorer.visit_all(self.iter_mut());
            }
        }
    };
}

sequence!(ARRAY, [T], |shape| shape, |slice, inspector| inspector
    .slice(slice));
sequence!(ARRAY, [T; N] where N, |shape| shape.literal_argument(N), |array, inspector| inspector.slice(array));
sequence!(
    "LinkedList",
    LinkedList<T>,
    |shape| shape.allocates(),
    |list, inspector| match size_of::<T>() {
        0 => inspector.each(list, Inspector::node_around),
        _ => inspector.owned(Nodes, list),
    }
);
sequence!(
    "VecDeque",
    VecDeque<T>,
    |shape| shape.allocates(),
    |deque, inspector| {
        // Even an empty half starts in the buffer.
        let (front, back) = deque.as_slices();
        inspector.allocation(front, deque.capacity() * size_of::<T>());
        inspector.slice(front);
        inspector.slice(back);
    }
);
sequence!(
    "Vec",
    Vec<T>,
    |shape| shape.allocates(),
    |vec, inspector| {
        inspector.allocation(vec.as_ptr(), vec.capacity() * size_of::<T>());
        inspector.slice(vec);
    }
);

impl<T: Persistent + ?Sized> Persistent for Box<T> {
    fn shape() -> Shape<Self> {
        // SAFETY: it points only to its own `T`, which `restore` visits. The pointer has a vtable
        // only if `T` is or ends in a `dyn`, whose shape can only be opaque.
        unsafe { Shape::new("Box") }.element::<T>().allocates()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        inspector.owned(Nodes, [&**self]);
    }

    fn restore(&mut self, restorer: &Restorer) {
        restorer.visit(&mut **self);
    }
}

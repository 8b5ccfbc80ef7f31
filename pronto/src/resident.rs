//! A state in memory, with the heap that holds it.

#![allow(unsafe_code)]

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use pronto_alloc::Heap;
use pronto_files::error::{Error, Problem, Result};
use pronto_files::image;

use crate::operation::frame::{Frame, Mode};
use crate::stack;
use crate::state::{self, Root};

/// Why objects of type `T` cannot have a heap and images, if they cannot.
pub fn heapless_because<T: Root>() -> Option<String> {
    let no_allocator =
        "pronto::Allocator is not the global allocator, or has no heaps on this target";
    state::unfit::<T>().or_else(|| (!pronto_alloc::installed()).then(|| no_allocator.to_owned()))
}

/// A heap for a short-lived copy of a `T`, where it can have one. Huge pages make a large copy much
/// quicker to build, and all its memory goes back to the system afterwards.
pub fn scratch_heap<T: Root>() -> Option<Heap> {
    let is_fit = heapless_because::<T>().is_none();
    is_fit.then(|| Heap::transient(pronto_files::entropy::word()).ok())?
}

/// A `T`, wholly inside `heap` if there is one.
pub struct Resident<T> {
    /// Absent only once it has been taken or is being dropped.
    state: Option<Box<T>>,
    /// The heap.
    pub heap: Option<Arc<Heap>>,
}

impl<T: Root> Resident<T> {
    /// `state` must have been built inside `heap`.
    pub fn new(state: Box<T>, heap: Option<Arc<Heap>>) -> Self {
        Self {
            state: Some(state),
            heap,
        }
    }

    /// Takes over the state in an image of an object of type `T`.
    ///
    /// The caller has checked that `T` is fit for images, and the image's token has the type in it.
    /// The error names a field that points out of the heap, against the allocator's promise.
    pub fn from_image(image: image::Loaded) -> Result<Self, String> {
        let root = std::ptr::with_exposed_provenance_mut::<T>(image.root);
        // SAFETY: as below. The walk does not enter what has yet to be mended.
        let unmended = unsafe { &*root };
        if let Some(stray) = state::stray_pointer(unmended, &|at| image.heap.contains(at)) {
            // SAFETY: no thread has entered the heap, and the walk has kept nothing.
            unsafe { image.heap.abandon() };
            return Err(stray);
        }
        let scope = image.heap.enter();
        // SAFETY: the image is a checksummed copy of a heap of this executable, at its old address.
        // `root` is the box that `Resident::root` gave when it was taken, of this very `T`, which
        // is fit. The allocator's promise makes that heap hold all that the box owns.
        let state = unsafe {
            // It becomes a box only once it is mended, so a panic on the way drops nothing.
            state::mend::<T>(&mut *root);
            Box::from_raw(root)
        };
        drop(scope);
        Ok(Self::new(state, Some(Arc::new(image.heap))))
    }

    /// The address that an image must remember.
    pub fn root(&self) -> usize {
        std::ptr::from_ref(self.state()).expose_provenance()
    }

    /// The state.
    #[inline]
    pub fn state(&self) -> &T {
        self.state.as_deref().expect("a resident has its state")
    }

    /// The state, with the heap to enter while changing it.
    #[inline]
    pub fn parts(&mut self) -> (&mut T, Option<&Heap>) {
        (
            self.state.as_deref_mut().expect("a resident has its state"),
            self.heap.as_deref(),
        )
    }

    /// Resets every `serde(skip)` field. After an error the state must be thrown away.
    pub fn reset_skipped(&mut self, object: &str) -> Result<()> {
        let (state, heap) = self.parts();
        guarded(object, "default", || {
            let _scope = heap.map(Heap::enter);
            let _frame = Frame::enter(Mode::Building, None);
            state::reset_skipped(state);
        })
    }

    /// Frees the state's locks of the poison that a panic has left in them.
    pub fn clear_poison(&mut self) {
        let (state, heap) = self.parts();
        let _scope = heap.map(Heap::enter);
        let _frame = Frame::enter(Mode::Building, None);
        state::clear_poison(state);
    }

    /// The state alone.
    pub fn into_state(mut self) -> T {
        *self.state.take().expect("a resident has its state")
    }
}

impl<T> Drop for Resident<T> {
    fn drop(&mut self) {
        let Some(state) = self.state.take() else {
            return;
        };
        // A state can nest deeper than any checkpoint, and dropping it recurses as deep.
        stack::with(stack::USUAL, || {
            let _scope = self.heap.as_deref().map(Heap::enter);
            // The state may be half-changed, so its destructors may well panic. That only leaks.
            _ = catch_unwind(AssertUnwindSafe(|| drop(state)));
        });
    }
}

/// Runs the user's code, and turns a panic into an error that names `what`.
pub fn guarded<R>(object: &str, what: &str, code: impl FnOnce() -> R) -> Result<R> {
    catch_unwind(AssertUnwindSafe(code)).map_err(|payload| panicked(object, what, &*payload))
}

/// The error for a caught panic.
#[cold]
pub fn panicked(object: &str, method: &str, payload: &(dyn Any + Send)) -> Error {
    Problem::Panicked {
        object: object.to_owned(),
        method: method.to_owned(),
        message: message(payload),
    }
    .into_error()
}

/// The text of a panic.
pub fn message(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or_else(|| payload.downcast_ref::<&str>().copied())
        .unwrap_or("(no message)")
        .to_owned()
}

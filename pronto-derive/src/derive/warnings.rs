//! Warns of data that serde is told not to write.
//!
//! A macro has no warnings of its own on stable Rust, so each is the use of a deprecated constant.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};

/// A `serde(skip_serializing)` that nothing marks as meant.
pub(super) enum Unwritten {
    Field(Span),
    Variant(Span),
}

const FIELD: &str = "Pronto stores only what serde writes, so this field is erased by a restart and blanked in arguments. To keep it, remove `skip_serializing` and hide it from other formats with a separate type. If losing it is meant, add `#[persistent(transient)]`";
const VARIANT: &str = "Pronto stores only what serde writes, so this variant does not survive as stored data: it is refused in arguments, and a state that holds it gets no checkpoint. To keep it, remove `skip_serializing`. If it is never stored, add `#[persistent(transient)]`";

pub(super) fn warning(unwritten: &Unwritten) -> TokenStream {
    let (span, note) = match *unwritten {
        Unwritten::Field(span) => (span, FIELD),
        Unwritten::Variant(span) => (span, VARIANT),
    };
    let name = quote_spanned!(span=> skip_serializing);
    quote! {
        // The level is pinned, so that a crate that denies warnings goes on compiling.
        #[warn(warnings, deprecated)]
        const _: () = {
            #[deprecated(note = #note)]
            const skip_serializing: () = ();
            #name
        };
    }
}

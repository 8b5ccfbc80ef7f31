//! Builds the model of a derived type, refusing what cannot be described.

use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::{Attribute, Data, DeriveInput, Fields, LitInt, LitStr, Type};

use super::serde_attrs::SerdeAttrs;
use super::{Field, Form, Maker, Reset, Role, State, Unwritten, Variant, aliases};
use crate::syntax::{Errors, identifiers, last_segment, set_once};

#[derive(Default)]
struct TypeOptions {
    name: Option<LitStr>,
    version: Option<u32>,
    from: Option<Type>,
    dropped: Vec<LitStr>,
    is_collection: bool,
}

struct FieldOptions {
    foreign: bool,
    transient: bool,
}

fn each_option(
    attrs: &[Attribute],
    errors: &mut Errors,
    mut read: impl FnMut(ParseNestedMeta) -> syn::Result<()>,
) {
    for attr in attrs
        .iter()
        .filter(|attr| attr.path().is_ident("persistent"))
    {
        errors.keep(attr.parse_nested_meta(&mut read));
    }
}

fn type_options(attrs: &[Attribute], errors: &mut Errors) -> TypeOptions {
    let mut options = TypeOptions::default();
    each_option(attrs, errors, |option| {
        if option.path.is_ident("name") {
            set_once(&mut options.name, option.value()?.parse()?, &option)
        } else if option.path.is_ident("version") {
            let literal: LitInt = option.value()?.parse()?;
            match literal.base10_parse()? {
                0 => Err(syn::Error::new(literal.span(), "versions start at 1")),
                version => set_once(&mut options.version, version, &option),
            }
        } else if option.path.is_ident("from") {
            set_once(&mut options.from, option.value()?.parse()?, &option)
        } else if option.path.is_ident("drop") {
            options.dropped.push(option.value()?.parse()?);
            Ok(())
        } else if option.path.is_ident("__collection") {
            options.is_collection = true;
            Ok(())
        } else {
            Err(option.error("a type takes `name`, `version`, `from` and `drop`"))
        }
    });
    if let Some(name) = options.name.as_ref().filter(|name| name.value().is_empty()) {
        errors.push(name, "a stored name cannot be empty");
    }
    if let Some(from) = options.from.take_if(|_| options.version.unwrap_or(1) == 1) {
        errors.push(
            from,
            "a type that follows another needs a higher `version`, such as `version = 2`",
        );
    }
    options
}

/// Refuses the kinds of type that no impl can be written for.
fn check_kind(input: &DeriveInput) -> syn::Result<()> {
    if let Some(param) = input.generics.lifetimes().next() {
        let message = "persistent state owns its data, so it cannot have a lifetime parameter";
        return Err(syn::Error::new_spanned(param, message));
    }
    let reprs = input
        .attrs
        .iter()
        .filter(|attr| attr.path().is_ident("repr"));
    match reprs.flat_map(identifiers).find(|word| word == "packed") {
        Some(packed) => Err(syn::Error::new_spanned(
            packed,
            "the fields of a packed struct cannot be borrowed: remove `packed`, or mark the fields that hold this type `#[persistent(foreign)]`",
        )),
        None => Ok(()),
    }
}

pub(super) fn state<'a>(input: &'a DeriveInput, errors: &mut Errors) -> Option<State<'a>> {
    errors.keep(check_kind(input))?;
    let options = type_options(&input.attrs, errors);
    let serde = SerdeAttrs::of(&input.attrs);
    let own_name = input.ident.unraw().to_string();
    let mut reader = Reader {
        container: &serde,
        bounds: serde.other_bounds(),
        dropped: options.dropped,
        unwritten: Vec::new(),
        errors,
    };
    let variants = match &input.data {
        Data::Struct(data) => vec![reader.structure(&data.fields, &own_name)],
        Data::Enum(data) => data
            .variants
            .iter()
            .map(|variant| reader.variant(variant))
            .collect(),
        Data::Union(data) => {
            errors.push(
                data.union_token,
                "a union cannot be persistent: use an enum",
            );
            return None;
        }
    };
    let is_tagged = matches!(input.data, Data::Enum(_)) && serde.has("tag");
    let form = if options.is_collection {
        Form::Collection
    } else if ["from", "try_from", "remote"]
        .iter()
        .any(|key| serde.has(key))
    {
        Form::Converted
    } else if serde.has("transparent") {
        Form::Transparent
    } else if is_tagged || variants.iter().any(|variant| variant.untagged) {
        Form::Buffered
    } else if matches!(&input.data, Data::Struct(data) if is_newtype(&data.fields)) {
        Form::Newtype
    } else {
        Form::Plain
    };
    let stored_name = options.name.map_or(own_name, |name| name.value());
    Some(State {
        input,
        aliases: aliases::of(input, &stored_name),
        stored_name,
        version: options.version.unwrap_or(1),
        from: options.from,
        default: serde.default(),
        bounds: reader.bounds,
        form,
        variants,
        unwritten: reader.unwritten,
    })
}

fn is_newtype(fields: &Fields) -> bool {
    matches!(fields, Fields::Unnamed(_)) && fields.len() == 1
}

/// Reads variants and fields in the light of the type's own attributes.
struct Reader<'r> {
    container: &'r SerdeAttrs,
    bounds: Vec<syn::WherePredicate>,
    dropped: Vec<LitStr>,
    unwritten: Vec<Unwritten>,
    errors: &'r mut Errors,
}

impl Reader<'_> {
    fn structure<'a>(&mut self, fields: &'a Fields, name: &str) -> Variant<'a> {
        // Serde stores the only field of a tuple struct even if it is marked `skip`.
        let newtype = is_newtype(fields);
        Variant {
            ident: None,
            serde_name: self.container.rename().unwrap_or_else(|| name.to_owned()),
            untagged: false,
            dropped: self.dropped.clone(),
            fields: self.fields(fields, !newtype, false),
        }
    }

    fn variant<'a>(&mut self, variant: &'a syn::Variant) -> Variant<'a> {
        let serde = SerdeAttrs::of(&variant.attrs);
        self.bounds.extend(serde.other_bounds());
        let (mut dropped, mut transient) = (self.dropped.clone(), false);
        each_option(&variant.attrs, self.errors, |option| {
            if option.path.is_ident("drop") {
                dropped.push(option.value()?.parse()?);
            } else if option.path.is_ident("transient") {
                transient = true;
            } else {
                return Err(option.error("a variant takes `drop` and `transient`"));
            }
            Ok(())
        });
        if !transient && !self.container.has("into") {
            self.unwritten
                .extend(serde.unwritten().map(Unwritten::Variant));
        }
        let name = variant.ident.unraw().to_string();
        let by_hand = serde.reads_by_hand();
        Variant {
            ident: Some(&variant.ident),
            serde_name: serde
                .rename()
                .unwrap_or_else(|| self.container.rename_variant(&name)),
            untagged: serde.has("untagged") || self.container.has("untagged"),
            dropped,
            fields: self.fields(&variant.fields, !by_hand, by_hand),
        }
    }

    fn fields<'a>(&mut self, fields: &'a Fields, may_skip: bool, by_hand: bool) -> Vec<Field<'a>> {
        // A type that is stored as another one gets no field from serde.
        let converted = ["from", "try_from"]
            .iter()
            .any(|key| self.container.has(key));
        let read = |(field, member): (&'a syn::Field, _)| {
            let serde = SerdeAttrs::of(&field.attrs);
            self.bounds.extend(serde.other_bounds());
            let FieldOptions { foreign, transient } = self.field_options(field);
            if may_skip && !transient && !self.container.has("into") {
                self.unwritten
                    .extend(serde.unwritten().map(Unwritten::Field));
            }
            let role = match self.reset(&serde, &field.ty) {
                Some(reset) if may_skip && !converted => Role::Skipped(reset),
                _ if foreign => Role::Foreign,
                _ => Role::Part,
            };
            Field {
                member,
                ty: &field.ty,
                role,
                by_hand: by_hand || serde.reads_by_hand(),
                transient,
                flattened: serde.has("flatten"),
            }
        };
        fields.iter().zip(fields.members()).map(read).collect()
    }

    fn field_options(&mut self, field: &syn::Field) -> FieldOptions {
        let mut options = FieldOptions {
            foreign: identifiers(&field.ty).iter().any(|word| word == "dyn"),
            transient: false,
        };
        each_option(&field.attrs, self.errors, |option| {
            if option.path.is_ident("foreign") {
                options.foreign = true;
            } else if option.path.is_ident("transient") {
                options.transient = true;
            } else {
                return Err(option.error("a field takes `foreign` and `transient`"));
            }
            Ok(())
        });
        options
    }

    /// Where the field's value comes from after a checkpoint, if not from the checkpoint.
    fn reset(&self, serde: &SerdeAttrs, ty: &Type) -> Option<Reset> {
        let never_read = serde.has("skip") || serde.has("skip_deserializing");
        if !never_read && !serde.has("skip_serializing") {
            return None;
        }
        let optional = last_segment(ty).is_some_and(|segment| segment.ident == "Option");
        match serde.default() {
            Some(maker) => Some(Reset::Field(maker)),
            None if self.container.has("default") => Some(Reset::Container),
            None => (never_read || optional).then_some(Reset::Field(Maker::DefaultTrait)),
        }
    }
}

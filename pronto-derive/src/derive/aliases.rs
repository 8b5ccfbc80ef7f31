//! Lists a type's `serde(alias)` attributes by stored names. A store records them, so that the release
//! before can be told what was renamed.

use syn::ext::IdentExt;
use syn::{Data, DeriveInput, Fields};

use super::Alias;
use super::serde_attrs::{SerdeAttrs, rename_field};

/// `stored_name` is the type's name in `#[persistent]`, which may be the one serde had for it before.
pub(super) fn of(input: &DeriveInput, stored_name: &str) -> Vec<Alias> {
    let container = SerdeAttrs::of(&input.attrs);
    let own_name = container
        .rename()
        .unwrap_or_else(|| input.ident.unraw().to_string());
    let mut owners = vec![own_name, stored_name.to_owned()];
    owners.dedup();
    let mut list = Vec::new();
    match &input.data {
        Data::Struct(data) => add_fields(
            &mut list,
            &owners,
            &data.fields,
            container.rule("rename_all"),
        ),
        Data::Enum(data) => {
            for variant in &data.variants {
                let serde = SerdeAttrs::of(&variant.attrs);
                let by_rule = || container.rename_variant(&variant.ident.unraw().to_string());
                let name = serde.rename().unwrap_or_else(by_rule);
                add(&mut list, &owners, &name, &serde);
                let rule = serde
                    .rule("rename_all")
                    .or_else(|| container.rule("rename_all_fields"));
                let names = [vec![name], serde.aliases()].concat();
                add_fields(&mut list, &names, &variant.fields, rule);
            }
        }
        Data::Union(_) => {}
    }
    list
}

fn add_fields(list: &mut Vec<Alias>, owners: &[String], fields: &Fields, rule: Option<String>) {
    for field in fields {
        let Some(ident) = &field.ident else { return };
        let serde = SerdeAttrs::of(&field.attrs);
        let by_rule = || rename_field(rule.as_deref(), &ident.unraw().to_string());
        add(
            list,
            owners,
            &serde.rename().unwrap_or_else(by_rule),
            &serde,
        );
    }
}

fn add(list: &mut Vec<Alias>, owners: &[String], name: &str, serde: &SerdeAttrs) {
    for former in serde.aliases() {
        list.extend(owners.iter().map(|owner| Alias {
            owner: owner.clone(),
            name: name.to_owned(),
            former: former.clone(),
        }));
    }
}

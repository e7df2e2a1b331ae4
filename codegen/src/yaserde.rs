//! The render step that writes yaserde structs, for which xsd-parser has none of its own.
//!
//! Each named complex type becomes a struct that serialises as an element of the same name.
//! Only sequences of elements and attributes are supported. Anything else panics, since a step
//! cannot return an error and a silently missing field would lose data.

use std::collections::BTreeMap;

use heck::ToSnakeCase;
use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use xsd_parser::TypeIdent;
use xsd_parser::models::meta::{
    AttributeMeta, AttributeMetaVariant, ComplexMeta, ElementMeta, ElementMetaVariant, ElementMode,
    MetaTypeVariant, MetaTypes,
};
use xsd_parser::models::schema::xs::Use;
use xsd_parser::models::schema::{MaxOccurs, NamespaceId};
use xsd_parser::pipeline::renderer::{Context, RenderStep, RenderStepType};

const XML_SCHEMA: &str = "http://www.w3.org/2001/XMLSchema";

#[derive(Debug, Clone)]
pub(crate) struct Structs;

impl RenderStep for Structs {
    fn render_step_type(&self) -> RenderStepType {
        RenderStepType::Types
    }

    fn render_type(&mut self, ctx: &mut Context<'_, '_>) {
        let types = ctx.types.meta.types;
        if let Some(complex) = complex(types, ctx.ident) {
            let item = structure(types, ctx.ident, complex);
            ctx.main_module().append(item);
        }
    }
}

/// The definition of `ident`, if it is a complex type from one of our schemas.
fn complex<'a>(types: &'a MetaTypes, ident: &TypeIdent) -> Option<&'a ComplexMeta> {
    match &types.items.get(ident)?.variant {
        MetaTypeVariant::ComplexType(meta) if namespace(types, ident.ns).1 != XML_SCHEMA => {
            Some(meta)
        }
        _ => None,
    }
}

/// The prefix and the URI.
fn namespace(types: &MetaTypes, id: NamespaceId) -> (String, String) {
    let module = &types.modules[&id];
    let prefix = module.prefix().expect("every namespace needs a prefix");
    let uri = module.namespace.as_ref().expect("every schema needs a target namespace");
    (prefix.to_string(), uri.to_string())
}

fn structure(types: &MetaTypes, ident: &TypeIdent, complex: &ComplexMeta) -> TokenStream {
    let name = ident.name.as_str();
    let rust_name = format_ident!("{name}");
    let docs = types.items[ident].documentation.iter().map(|line| format!(" {}", line.trim()));
    let (prefix, uri) = namespace(types, ident.ns);
    let mut namespaces = BTreeMap::from([(prefix.clone(), uri)]);
    collect_namespaces(types, complex, &mut namespaces);
    let (prefixes, uris) = (namespaces.keys(), namespaces.values());
    let attributes = complex.attributes.iter().map(attribute_field);
    let elements = children(types, complex).iter().map(|child| element_field(types, child));
    quote! {
        #(#[doc = #docs])*
        #[derive(Debug, Default, PartialEq, yaserde::YaDeserialize, yaserde::YaSerialize)]
        #[yaserde(prefix = #prefix, rename = #name, namespaces = { #(#prefixes = #uris),* })]
        pub(crate) struct #rust_name {
            #(#attributes)*
            #(#elements)*
        }
    }
}

/// yaserde declares only the outer struct's namespaces on an element, so it needs its descendants'.
fn collect_namespaces(types: &MetaTypes, of: &ComplexMeta, into: &mut BTreeMap<String, String>) {
    for child in children(types, of) {
        into.extend([namespace(types, child.ident.ns)]);
        if let Some(inner) = complex(types, element_type(child)) {
            collect_namespaces(types, inner, into);
        }
    }
}

fn children<'a>(types: &'a MetaTypes, complex: &ComplexMeta) -> &'a [ElementMeta] {
    let Some(content) = &complex.content else { return &[] };
    match &types.items[content].variant {
        MetaTypeVariant::Sequence(group) => &group.elements,
        _ => panic!("{content}: only xs:sequence is supported"),
    }
}

fn element_type(element: &ElementMeta) -> &TypeIdent {
    match &element.variant {
        ElementMetaVariant::Type { type_, mode: ElementMode::Element } => type_,
        _ => panic!("{}: groups and wildcards are not supported", element.ident.name),
    }
}

fn element_field(types: &MetaTypes, element: &ElementMeta) -> TokenStream {
    let name = element.ident.name.as_str();
    let field = format_ident!("{}", name.to_snake_case());
    let (prefix, _) = namespace(types, element.ident.ns);
    let type_ = element_type(element);
    let item = format_ident!("{}", complex(types, type_).map_or("String", |_| type_.name.as_str()));
    let rust_type = match (element.min_occurs, element.max_occurs) {
        (0, MaxOccurs::Bounded(1)) => quote!(Option<#item>),
        (_, MaxOccurs::Bounded(1)) => quote!(#item),
        _ => quote!(Vec<#item>),
    };
    quote! {
        #[yaserde(prefix = #prefix, rename = #name)]
        pub(crate) #field: #rust_type,
    }
}

fn attribute_field(attribute: &AttributeMeta) -> TokenStream {
    let name = attribute.ident.name.as_str();
    let is_named = matches!(attribute.variant, AttributeMetaVariant::Type(_));
    assert!(is_named, "xs:anyAttribute is not supported");
    let field = format_ident!("{}", name.to_snake_case());
    let rust_type = match attribute.use_ {
        Use::Required => quote!(String),
        _ => quote!(Option<String>),
    };
    quote! {
        #[yaserde(attribute = true, rename = #name)]
        pub(crate) #field: #rust_type,
    }
}

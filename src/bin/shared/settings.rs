// SPDX-License-Identifier: MPL-2.0

//! Sets the element's properties from text.

use super::{Outcome, make};
use gst::prelude::*;

pub fn is_settable(spec: &glib::ParamSpec) -> bool {
    spec.flags().contains(glib::ParamFlags::WRITABLE)
        && spec.owner_type() != gst::Object::static_type()
}

/// A `hevcthin` with settings of the form `PROPERTY=VALUE`. Of two for a property, the later holds.
pub fn element<S: AsRef<str>>(settings: impl IntoIterator<Item = S>) -> Outcome<gst::Element> {
    let element = make("hevcthin")?;
    settings.into_iter().try_for_each(|setting| set(&element, setting.as_ref()))?;
    Ok(element)
}

/// The value of a property that is an enum.
pub fn nick(element: &gst::Element, name: &str) -> String {
    let value = element.property_value(name);
    glib::EnumValue::from_value(&value).map_or(String::new(), |(_, value)| value.nick().into())
}

fn parse(text: &str, spec: &glib::ParamSpec) -> Option<glib::Value> {
    if spec.value_type() == gst::Fraction::static_type() && text.contains('.') {
        return Some(gst::Fraction::approximate_f64(text.parse().ok()?)?.into());
    }
    let value = glib::Value::deserialize_with_pspec(text, spec).ok()?;
    let is_in_range = match spec.downcast_ref::<glib::ParamSpecUInt>() {
        Some(range) => value.get::<u32>().is_ok_and(|number| number <= range.maximum()),
        None => value.get::<gst::Fraction>().map_or(true, |rate| rate.numer() >= 0),
    };
    is_in_range.then_some(value)
}

fn set(element: &gst::Element, setting: &str) -> Outcome<()> {
    let (name, text) =
        setting.split_once('=').ok_or(format!("--set takes PROPERTY=VALUE, not \"{setting}\""))?;
    let spec = element
        .find_property(name)
        .filter(is_settable)
        .ok_or(format!("hevcthin has no property \"{name}\" to set"))?;
    let bad_value =
        || format!("\"{text}\" is no value for {name} ({})", spec.blurb().unwrap_or_default());
    // The parser would take a negative number for a large one.
    let may_be_negative = spec.value_type() == i32::static_type() && text == "-1";
    let value = parse(text, &spec).filter(|_| may_be_negative || !text.starts_with('-'));
    let value = value.ok_or_else(bad_value)?;
    element.set_property_from_value(name, &value);
    // The element keeps the old value in place of one that it refuses.
    let is_taken = element.property_value(name).serialize().ok() == value.serialize().ok();
    is_taken.then_some(()).ok_or_else(bad_value)
}

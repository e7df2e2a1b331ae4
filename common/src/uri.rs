//! The rule by which WS-Discovery compares scopes, and DPWS actions.

use percent_encoding::percent_decode_str;

/// Whether `uri` is `prefix` or lies below it, whole path segment by whole path segment.
///
/// Scheme and authority match in any letter case. Escapes are resolved, and queries, fragments and
/// trailing slashes left out. A URI with a `.` or `..` segment matches nothing.
pub fn is_within(uri: &str, prefix: &str) -> bool {
    segments(uri).zip(segments(prefix)).is_some_and(|(uri, prefix)| uri.starts_with(&prefix))
}

/// The scheme with the authority, then the segments of the path.
fn segments(uri: &str) -> Option<Vec<Vec<u8>>> {
    let uri = uri.trim().split(['?', '#']).next()?.trim_end_matches('/');
    let (scheme, rest) = uri.split_once(':').unwrap_or(("", uri));
    let (authority, path) = match rest.strip_prefix("//") {
        Some(rest) => rest.split_once('/').unwrap_or((rest, "")),
        None => ("", rest),
    };
    let decode = |text: &str| Vec::from_iter(percent_decode_str(text));
    let mut segments = vec![decode(&format!("{scheme}://{authority}")).to_ascii_lowercase()];
    segments.extend(path.split_terminator('/').map(decode));
    segments.iter().all(|segment| segment != b"." && segment != b"..").then_some(segments)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_segments_make_a_prefix() {
        for (uri, prefix, is_match) in [
            ("http://example.com/abc/def", "http://example.com/abc", true),
            ("http://example.com/abc/def", "HTTP://Example.COM/%61bc/?x#y", true),
            ("http://example.com/abc", "http://example.com", true),
            ("urn:example:orders/Submit", "urn:example:orders", true),
            ("http://example.com/abc/def", "http://example.com/a", false),
            ("http://example.com/abc", "http://example.com/ABC", false),
            ("http://example.com/abc", "http://example.com/abc/def", false),
            ("http://example.com/abc/../x", "http://example.com/abc", false),
            ("http://example.com/a%2Fb", "http://example.com/a", false),
            ("urn:example:orders", "", false),
        ] {
            assert_eq!(is_within(uri, prefix), is_match, "{uri} in {prefix}");
        }
    }
}

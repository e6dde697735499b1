//! A plain reading of byte streams, which shares nothing with the product.

/// The NAL units, without start codes and trailing zeros.
pub fn split(bytes: &[u8]) -> Vec<&[u8]> {
    let starts: Vec<usize> =
        (3..=bytes.len()).filter(|&at| bytes[at - 3..at] == [0, 0, 1]).collect();
    let ends = starts.iter().skip(1).map(|start| start - 3).chain([bytes.len()]);
    (starts.iter().zip(ends))
        .map(|(&start, end)| {
            &bytes[start
                ..start
                    + bytes[start..end].iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1)]
        })
        .collect()
}

pub fn nal_type(nal: &[u8]) -> u8 {
    nal[0] >> 1 & 0x3f
}

pub fn types(bytes: &[u8]) -> Vec<u8> {
    split(bytes).into_iter().map(nal_type).collect()
}

pub fn count(bytes: &[u8], wanted: u8) -> usize {
    types(bytes).into_iter().filter(|&found| found == wanted).count()
}

pub fn join<T: AsRef<[u8]>>(nals: impl IntoIterator<Item = T>) -> Vec<u8> {
    nals.into_iter().flat_map(|nal| [&[0, 0, 0, 1], nal.as_ref()].concat()).collect()
}

//! What no C program can show: that the header is current, what is copied, and that panics stop here.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::panic::panic_any;
use std::path::Path;
use std::sync::{Arc, Mutex};

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema};
use arrow_array::types::Int64Type;
use arrow_array::{
    Array, ArrayRef, Int64Array, ListArray, RecordBatch, StringArray, StringViewArray, StructArray,
};

use crate::append::import;
use crate::boundary::{attempt, free, lock};
use crate::error::FRESHET_ERROR_INTERNAL;
use crate::stream::{export, freshet_stream_error, schema_of};

/// The Go module has a copy, since it must build with nothing outside its folder.
#[test]
fn the_header_is_current() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config).with_src(root.join("src/lib.rs"));
    let mut header = Vec::new();
    builder.generate().unwrap().write(&mut header);
    for path in ["include/freshet.h", "../go/freshet.h"] {
        if std::env::var_os("FRESHET_WRITE_HEADER").is_some() {
            std::fs::write(root.join(path), &header).unwrap();
        }
        let is_current = std::fs::read(root.join(path)).unwrap() == header;
        assert!(is_current, "{path} is stale. Run this test with FRESHET_WRITE_HEADER=1");
    }
}

struct PanicsWhenDropped;

impl Drop for PanicsWhenDropped {
    fn drop(&mut self) {
        panic!("in a drop");
    }
}

impl Iterator for PanicsWhenDropped {
    type Item = freshetdb::Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        panic!("in a batch");
    }
}

#[test]
fn a_slice_of_a_batch_brings_only_its_own_rows() {
    let words = || (0..10_000).map(|n| (n % 3 != 0).then(|| format!("a long word, number {n}")));
    let lists = (0..10_000).map(|n| Some([Some(n), None]));
    let whole = StructArray::try_from(vec![
        ("n", Arc::new(Int64Array::from_iter_values(0..10_000)) as ArrayRef),
        ("text", Arc::new(StringArray::from_iter(words()))),
        ("view", Arc::new(StringViewArray::from_iter(words()))),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists))),
    ])
    .unwrap();
    let schema = FFI_ArrowSchema::try_from(whole.data_type()).unwrap();
    let by_offset = whole.to_data().into_builder().offset(5_003).len(4).build().unwrap();
    for data in [by_offset, whole.slice(5_003, 4).into_data()] {
        // SAFETY: Arrow has made both.
        let batch = unsafe { import(&schema, &FFI_ArrowArray::new(&data)) }.unwrap();
        assert_eq!(batch, RecordBatch::from(whole.slice(5_003, 4)));
        assert!(batch.get_array_memory_size() < 4_000, "{}", batch.get_array_memory_size());
    }
}

#[test]
fn a_panic_in_a_drop_goes_no_further() {
    free(PanicsWhenDropped);
    assert_eq!(attempt(|| panic_any(PanicsWhenDropped)).unwrap().kind, FRESHET_ERROR_INTERNAL);
}

#[test]
fn a_panic_leaves_its_handle_refusing_calls() {
    let state = Mutex::new(());
    let first = attempt(|| lock(&state).map(|_held| panic!("half way")));
    assert_eq!(&*first.unwrap().message, c"panic: half way");
    assert_eq!(attempt(|| lock(&state).map(drop)).unwrap().kind, FRESHET_ERROR_INTERNAL);
}

#[test]
fn a_panic_in_a_stream_is_an_error_and_one_in_its_release_is_contained() {
    let mut stream = export(schema_of(&[]), PanicsWhenDropped);
    assert!(freshet_stream_error(Some(&stream)).is_none());
    let mut batch = MaybeUninit::uninit();
    // SAFETY: each callback is given its own stream, as C would give it.
    unsafe {
        for _ in 0..2 {
            assert_eq!(stream.get_next().unwrap()(&mut stream, batch.as_mut_ptr()), 22);
            let message = stream.get_last_error().unwrap()(&mut stream);
            assert_eq!(CStr::from_ptr(message), c"panic: in a batch");
        }
        assert_eq!(freshet_stream_error(Some(&stream)).unwrap().kind, FRESHET_ERROR_INTERNAL);
        stream.release().unwrap()(&mut stream);
    }
    assert!(stream.release().is_none());
}

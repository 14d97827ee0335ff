//! What no C program can show: that the header is current, and that panics stop here.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::panic::panic_any;
use std::path::Path;
use std::sync::{Arc, Mutex};

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema};
use arrow_array::{Array, ArrayRef, Int64Array, RecordBatch, StructArray};

use crate::append::freshet_append;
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
fn a_panic_in_a_call_is_an_error() {
    let column = |name| (name, Arc::new(Int64Array::from(vec![1])) as ArrayRef);
    let one = StructArray::try_from(vec![column("a")]).unwrap();
    let two = StructArray::try_from(vec![column("a"), column("b")]).unwrap();
    let schema = FFI_ArrowSchema::try_from(two.data_type()).unwrap();
    let batch = FFI_ArrowArray::new(&one.to_data());
    // SAFETY: Arrow asserts that the children are as many as the fields, before it reads any.
    let error = unsafe { freshet_append(None, c"t".as_ptr(), Some(&schema), Some(&batch), None) };
    let error = error.unwrap();
    assert_eq!(error.kind, FRESHET_ERROR_INTERNAL);
    assert!(error.message.to_bytes().starts_with(b"panic: "), "{error:?}");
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

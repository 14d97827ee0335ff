//! The real model, against its reference implementation and against its own past.

use std::io::Write;
use std::sync::LazyLock;

use crate::files::sha256;
use crate::{Hub, MAX_BYTES, Model};

/// A text, how often it is repeated, its tokens, and the numbers 0, 1, 191 and 383 of its vector.
/// They are from Python's onnxruntime and tokenizers, on Xenova/all-MiniLM-L6-v2.
const REFERENCE: [(&str, usize, usize, [f32; 4]); 6] = [
    ("How to reset my password", 1, 7, [0.011776, -0.051871, -0.00112, -0.074603]),
    ("", 1, 2, [-0.118838, 0.048299, 0.00935, -0.015717]),
    ("Crème brûlée à São Paulo, naïve Ångström", 1, 14, [0.063725, -0.017799, 0.033424, -0.02242]),
    ("東京は日本の首都です。안녕하세요", 1, 25, [0.097761, 0.082117, 0.001993, -0.027641]),
    ("I love 🦀 and ☕!", 1, 8, [-0.032769, -0.091184, -0.044569, -0.043976]),
    ("The river rose in the night. ", 100, 256, [-0.03621, 0.083183, 0.027798, 0.04957]),
];
/// Of those vectors' bytes. Stored views rely on them: if it changes, so must EMBED's version.
const DIGEST: &str = "fd301a45d91632c464ceb5f2e7a08b150b6b7eb0b4af6b0531e12fb6cab38e12";

fn model() -> Option<&'static Model> {
    static MODEL: LazyLock<Option<Model>> = LazyLock::new(|| {
        let hub = Hub::from_env();
        if std::env::var_os("FRESHET_SKIP_NOTHING").is_some() {
            return Some(Model::from_hub(&hub).unwrap());
        }
        hub.cached().map(|folder| Model::from_folder(folder).unwrap())
    });
    if MODEL.is_none() {
        _ = writeln!(std::io::stderr(), "skipped a test of EMBED: its model is not in the cache");
    }
    MODEL.as_ref()
}

#[test]
fn vectors_are_the_references_and_never_change_a_bit() {
    let Some(model) = model() else { return };
    let texts = REFERENCE.map(|(text, times, ..)| text.repeat(times));
    let texts = texts.each_ref().map(String::as_str);
    let together = model.embed(&texts).unwrap();
    for ((text, vector), (.., tokens, expected)) in texts.iter().zip(&together).zip(REFERENCE) {
        assert_eq!(model.tokens(text).unwrap().len(), tokens, "{text}");
        for (index, expected) in [0, 1, 191, 383].into_iter().zip(expected) {
            assert!((vector[index] - expected).abs() < 2e-6, "{text}: {}", vector[index]);
        }
    }
    let alone: Vec<_> = texts.iter().flat_map(|text| model.embed(&[text]).unwrap()).collect();
    for vectors in [together, alone] {
        let bytes: Vec<_> = vectors.as_flattened().iter().flat_map(|x| x.to_le_bytes()).collect();
        assert_eq!(sha256(&bytes), DIGEST);
    }
}

#[test]
fn only_the_start_of_a_huge_text_is_read() {
    let Some(model) = model() else { return };
    let tokens = |text: String| model.tokens(&text).unwrap();
    assert_eq!(tokens("語".repeat(10_000_000)), tokens("語".repeat(254)));
    assert_eq!(tokens(" ".repeat(MAX_BYTES - 5) + "river bank"), tokens("river".into()));
}

#[test]
fn a_missing_or_wrong_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tokenizer.json");
    let error = || Model::from_folder(folder.path()).err().unwrap().to_string();
    assert!(error().starts_with(&format!("cannot use {}", path.display())), "{}", error());
    std::fs::write(&path, "{}").unwrap();
    assert!(error().contains("is not the tokenizer.json of sentence-transformers"), "{}", error());
}

//! Sentence embeddings on the CPU.

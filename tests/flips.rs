//! One flipped bit gives the right answer or an error.

//! Every type survives the log, a segment, a view and a consumer unchanged.

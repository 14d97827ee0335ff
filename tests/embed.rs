//! `EMBED` in SQL. Its vectors are checked beside the model, in `engine/embed`.

#[cfg(not(feature = "embed"))]
#[test]
fn without_its_feature_the_error_names_that() {
    let db = crate::database("memory://", "CREATE TABLE t (s TEXT)");
    let errors = [
        db.query("SELECT EMBED('a')", ()).unwrap_err(),
        db.execute("CREATE MATERIALIZED VIEW v AS SELECT embed(s) FROM t", ()).unwrap_err(),
        freshetdb::Database::open("memory://?embed_folder=model").unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().contains("the feature \"embed\""), "{error}");
    }
}

#[cfg(feature = "embed")]
mod model;

// Prepared statements.

package freshet

// #include "freshet.h"
import "C"

import "context"

// A Stmt is a statement that has been parsed. It runs on the DB or in the Tx that prepared it, and
// follows any change of the schema.
type Stmt struct {
	text   string
	on     runner
	parsed handle[*C.FreshetStatement]
}

// SQL is its text.
func (s *Stmt) SQL() string { return s.text }

// Exec runs it, and returns how many rows it inserted, updated or deleted.
func (s *Stmt) Exec(ctx context.Context, args ...any) (changed int64, err error) {
	err = s.parsed.use(func(parsed *C.FreshetStatement) (err error) {
		changed, err = s.on.exec(ctx, source{s.text, parsed}, args)
		return err
	})
	return changed, err
}

// Query runs it for its rows.
func (s *Stmt) Query(ctx context.Context, args ...any) (rows *Rows, err error) {
	err = s.parsed.use(func(parsed *C.FreshetStatement) (err error) {
		rows, err = s.on.query(ctx, source{s.text, parsed}, args)
		return err
	})
	return rows, err
}

// QueryRow is Query for the first row alone.
func (s *Stmt) QueryRow(ctx context.Context, args ...any) *Row {
	return firstRow(s.Query(ctx, args...))
}

// Close frees it, once the runs under way have returned. Their rows can still be read.
func (s *Stmt) Close() error {
	C.freshet_statement_free(s.parsed.take())
	return nil
}

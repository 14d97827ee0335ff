// The rows of a query, which come from C a batch at a time.

package freshet

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
)

// Rows are the answer to a query. A large one is computed as it is read, and keeps its version of
// the database until it ends or is closed.
type Rows struct {
	ctx    context.Context
	fields []field

	mu sync.Mutex
	// stream is nil once it has ended, failed or been closed, and the watch has then stopped.
	stream  *stream
	watch   watch
	waiting [][]any
	current []any
	closed  bool
	err     error
}

func newRows(ctx context.Context, watch watch, source *stream) *Rows {
	return &Rows{ctx: ctx, watch: watch, stream: source, fields: source.fields}
}

// Columns are the names of the columns.
func (r *Rows) Columns() []string { return names(r.fields) }

// Next moves to the next row. It is false at the end, and after an error, which Err then gives.
func (r *Rows) Next() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current = r.advance()
	return r.current != nil
}

// Scan copies the current row's values into pointers or [sql.Scanner]s, one for each column. A
// value that does not fit its variable is an error.
func (r *Rows) Scan(dest ...any) error {
	r.mu.Lock()
	row, closed := r.current, r.closed
	r.mu.Unlock()
	switch {
	case closed:
		return ErrClosed
	case row == nil:
		return errors.New("freshet: there is no row to scan. Call Next first")
	}
	return scanRow(r.fields, row, dest)
}

// FetchAll gives all the rows that are left, with each value as Scan would store it in an any.
func (r *Rows) FetchAll() ([][]any, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, ErrClosed
	}
	var all [][]any
	for r.current = nil; r.fill(); r.waiting = nil {
		all = append(all, r.waiting...)
	}
	if r.err != nil {
		return nil, r.err
	}
	return all, nil
}

// Err is the error that ended the rows early, if one did.
func (r *Rows) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}

// Close stops the query. Rows that have been read to their end need none.
func (r *Rows) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.finish()
	r.waiting, r.current, r.closed = nil, nil, true
	return nil
}

// advance takes the next row, or gives nil.
func (r *Rows) advance() []any {
	if !r.fill() {
		return nil
	}
	row := r.waiting[0]
	r.waiting = r.waiting[1:]
	return row
}

// fill reads batches until a row is waiting, and says whether one is.
func (r *Rows) fill() bool {
	for len(r.waiting) == 0 && r.stream != nil {
		// The token stops a query that is running. A whole result may be that of a write that has
		// committed, and must not pass for canceled.
		var more bool
		if r.waiting, more, r.err = r.stream.next(); !more {
			r.err = blame(r.ctx, r.err)
			r.finish()
		}
	}
	return len(r.waiting) > 0
}

func (r *Rows) finish() {
	if r.stream != nil {
		r.stream.release()
		r.watch.stop()
		r.stream = nil
	}
}

// A Row is the first row of a query, or the reason why there is none.
type Row struct {
	fields []field
	values []any
	err    error
}

func firstRow(rows *Rows, err error) *Row {
	if err != nil {
		return &Row{err: err}
	}
	defer rows.Close()
	values := rows.advance()
	return &Row{rows.fields, values, rows.err}
}

// Scan is [Rows.Scan] for that row. If the query gave none, it gives [sql.ErrNoRows].
func (r *Row) Scan(dest ...any) error {
	switch {
	case r.err != nil:
		return r.err
	case r.values == nil:
		return sql.ErrNoRows
	}
	return scanRow(r.fields, r.values, dest)
}

func scanRow(fields []field, row, dest []any) error {
	if len(dest) != len(row) {
		return fmt.Errorf("freshet: the row has %d columns, and Scan was given %d", len(row), len(dest))
	}
	for i, value := range row {
		if err := scan(dest[i], value); err != nil {
			return fmt.Errorf("freshet: column %q: %w", fields[i].name, err)
		}
	}
	return nil
}

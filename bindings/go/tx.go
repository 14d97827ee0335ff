// Transactions of the direct API.

package freshet

// #include "freshet.h"
import "C"

import (
	"context"
	"database/sql"
)

// A Tx is a transaction. After Commit or Rollback its methods give [sql.ErrTxDone].
//
// Once a statement has failed, it can only be rolled back, whole or to a SAVEPOINT. SQL's own
// BEGIN, COMMIT and ROLLBACK are errors in it.
type Tx struct {
	conn   *connection
	id     uint64
	ctx    context.Context
	forget func() bool
}

// Begin begins a transaction, which is rolled back if the context ends first. With nil options it
// has the database's default level, and may write.
func (db *DB) Begin(ctx context.Context, options *sql.TxOptions) (*Tx, error) {
	c, err := db.connect()
	if err != nil {
		return nil, err
	}
	if options == nil {
		options = new(sql.TxOptions)
	}
	tx := &Tx{conn: c, ctx: ctx}
	if err = c.begin(ctx, *options); err == nil {
		tx.id, err = c.transactionID()
	}
	if err != nil {
		c.close()
		return nil, err
	}
	tx.forget = context.AfterFunc(ctx, c.close)
	return tx, nil
}

// ID is a number that no other transaction of this process has.
func (tx *Tx) ID() uint64 { return tx.id }

// Exec is [DB.Exec] in the transaction.
func (tx *Tx) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	return tx.exec(ctx, source{text: query}, args)
}

// Query is [DB.Query] in the transaction.
func (tx *Tx) Query(ctx context.Context, query string, args ...any) (*Rows, error) {
	return tx.query(ctx, source{text: query}, args)
}

// QueryRow is [DB.QueryRow] in the transaction.
func (tx *Tx) QueryRow(ctx context.Context, query string, args ...any) *Row {
	return firstRow(tx.Query(ctx, query, args...))
}

// Prepare parses and checks a statement, whose runs are part of the transaction.
func (tx *Tx) Prepare(ctx context.Context, query string) (*Stmt, error) {
	stmt, err := tx.conn.prepare(ctx, query, tx)
	return stmt, done(err)
}

// Commit commits. If it fails, the transaction is over all the same, and after an error of
// [KindConflict] it can be run again.
func (tx *Tx) Commit() error {
	if err := ended(tx.ctx); err != nil {
		tx.Rollback()
		return err
	}
	return tx.end(commit)
}

// Rollback discards the transaction's writes.
func (tx *Tx) Rollback() error { return tx.end(rollback) }

// end takes the connection first, so that no statement can follow and commit by itself.
func (tx *Tx) end(how func(*C.FreshetConnection) error) error {
	tx.forget()
	object := tx.conn.take()
	if object == nil {
		return sql.ErrTxDone
	}
	defer C.freshet_connection_free(object)
	return how(object)
}

func (tx *Tx) exec(ctx context.Context, s source, args []any) (int64, error) {
	changed, err := tx.conn.exec(ctx, s, args)
	return changed, done(err)
}

func (tx *Tx) query(ctx context.Context, s source, args []any) (*Rows, error) {
	rows, err := tx.conn.query(ctx, s, args)
	return rows, done(err)
}

func done(err error) error {
	if err == ErrClosed {
		return sql.ErrTxDone
	}
	return err
}

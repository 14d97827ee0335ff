// Package freshet embeds Freshet, a database whose SQL views keep themselves current and whose
// every change can be followed.
//
// Importing it registers the driver "freshet" with [database/sql]. [Open] gives the direct API,
// which adds bulk fetch and subscriptions. Any goroutine may use any value of this package.
//
// Parameters are written $1, ? or :name, and the last takes [database/sql.Named].
package freshet

// #include "freshet.h"
import "C"

import (
	"context"
	"sync/atomic"
)

// Version is that of the library that has been loaded.
func Version() string {
	return C.GoString(C.freshet_version())
}

// A database is one open, which ends with the last DB that shares it.
type database struct {
	object *C.FreshetDatabase
	owners atomic.Int64
}

// A DB is an open database. Each of its statements commits by itself, and those of different
// goroutines run side by side.
type DB struct {
	shared handle[*database]
}

// Open opens a database, and creates it if it is missing. The location is a folder, "file://…",
// "memory://" (private to this open) or "memory://name" (shared in the process). Options may follow
// it, as in "shop.db?sync=normal".
func Open(location string) (*DB, error) {
	var object *C.FreshetDatabase
	err := withString(location, func(location *C.char) *C.FreshetError {
		return C.freshet_open(location, &object)
	})
	if err != nil {
		return nil, err
	}
	return (&database{object: object}).share(), nil
}

func (d *database) share() *DB {
	d.owners.Add(1)
	return &DB{shared: handle[*database]{object: d}}
}

// Clone gives another handle, with a Close of its own. The database closes with the last of them.
func (db *DB) Clone() (clone *DB, err error) {
	err = db.shared.use(func(d *database) error {
		clone = d.share()
		return nil
	})
	return clone, err
}

// Close closes this handle, and the database if no clone is open. Its transactions then fail, and
// its subscriptions deliver what is left. A second Close does nothing.
func (db *DB) Close() error {
	if d := db.shared.take(); d != nil && d.owners.Add(-1) == 0 {
		return check(C.freshet_close(d.object))
	}
	return nil
}

// Exec runs a statement, and returns how many rows it inserted, updated or deleted. With no
// arguments, it also takes a script of several statements.
func (db *DB) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	return db.exec(ctx, source{text: query}, args)
}

// Query runs a statement that gives rows. The context stops it for as long as it is computing them.
func (db *DB) Query(ctx context.Context, query string, args ...any) (*Rows, error) {
	return db.query(ctx, source{text: query}, args)
}

// QueryRow is Query for the first row alone. Its error comes from [Row.Scan].
func (db *DB) QueryRow(ctx context.Context, query string, args ...any) *Row {
	return firstRow(db.Query(ctx, query, args...))
}

// Prepare parses and checks a statement, whose runs each commit by themselves.
func (db *DB) Prepare(ctx context.Context, query string) (*Stmt, error) {
	c, err := db.connect()
	if err != nil {
		return nil, err
	}
	defer c.close()
	return c.prepare(ctx, query, db)
}

func (db *DB) exec(ctx context.Context, s source, args []any) (changed int64, err error) {
	err = db.alone(func(c *connection) (err error) {
		changed, err = c.exec(ctx, s, args)
		return err
	})
	if err != nil {
		return 0, err
	}
	return changed, nil
}

func (db *DB) query(ctx context.Context, s source, args []any) (rows *Rows, err error) {
	err = db.alone(func(c *connection) (err error) {
		rows, err = c.query(ctx, s, args)
		return err
	})
	if err != nil && rows != nil {
		rows.Close()
		return nil, err
	}
	return rows, err
}

// alone gives a call a connection of its own, so that no goroutine waits for another.
func (db *DB) alone(call func(*connection) error) error {
	c, err := db.connect()
	if err != nil {
		return err
	}
	defer c.close()
	if err := call(c); err != nil {
		return err
	}
	if !c.isIdle() {
		const problem = "the SQL left a transaction open, which has been rolled back. Use DB.Begin"
		return &Error{Kind: KindInvalid, SQLState: "25000", Message: problem}
	}
	return nil
}

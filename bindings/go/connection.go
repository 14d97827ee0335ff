// Running SQL, for the direct API and for database/sql alike.

package freshet

// #include "freshet.h"
import "C"

import (
	"context"
	"database/sql"
	"fmt"
)

// A connection runs statements one after another, and has at most one transaction.
type connection struct {
	handle[*C.FreshetConnection]
}

// A source is SQL, with its parsed form if it has been prepared.
type source struct {
	text   string
	parsed *C.FreshetStatement
}

// A runner is where a Stmt runs: a DB, a Tx or a connection.
type runner interface {
	exec(ctx context.Context, s source, args []any) (int64, error)
	query(ctx context.Context, s source, args []any) (*Rows, error)
}

func (db *DB) connect() (*connection, error) {
	c := new(connection)
	return c, db.shared.use(func(d *database) error {
		var object *C.FreshetConnection
		err := check(C.freshet_connect(d.object, &object))
		c.object = object
		return err
	})
}

func (c *connection) close() {
	C.freshet_connection_free(c.take())
}

// run binds the arguments, and makes one call with them. Any error fails the transaction.
func (c *connection) run(ctx context.Context, args []any, call func(*C.FreshetConnection, *C.FreshetParams) error) error {
	var params *C.FreshetParams
	err := ended(ctx)
	if err == nil {
		params, err = bindAll(args)
		defer C.freshet_params_free(params)
	}
	return blame(ctx, c.use(func(object *C.FreshetConnection) error {
		if err == nil {
			err = call(object, params)
		}
		if err != nil {
			C.freshet_fail_transaction(object)
		}
		return err
	}))
}

func (c *connection) exec(ctx context.Context, s source, args []any) (int64, error) {
	watch := newWatch(ctx)
	defer watch.stop()
	var changed C.uint64_t
	err := c.run(ctx, args, func(object *C.FreshetConnection, params *C.FreshetParams) error {
		if s.parsed != nil {
			return check(C.freshet_execute_prepared(object, s.parsed, params, watch.token, &changed))
		}
		return withString(s.text, func(text *C.char) *C.FreshetError {
			if params == nil {
				return C.freshet_execute_script(object, text, watch.token, &changed)
			}
			return C.freshet_execute(object, text, params, watch.token, &changed)
		})
	})
	return int64(changed), err
}

func (c *connection) query(ctx context.Context, s source, args []any) (*Rows, error) {
	watch := newWatch(ctx)
	result, err := openStream(func(out *C.struct_ArrowArrayStream) error {
		return c.run(ctx, args, func(object *C.FreshetConnection, params *C.FreshetParams) error {
			if s.parsed != nil {
				return check(C.freshet_query_prepared(object, s.parsed, params, watch.token, out))
			}
			return withString(s.text, func(text *C.char) *C.FreshetError {
				return C.freshet_query(object, text, params, watch.token, out)
			})
		})
	})
	if err != nil {
		watch.stop()
		return nil, err
	}
	return newRows(ctx, watch, result), nil
}

func (c *connection) prepare(ctx context.Context, query string, on runner) (*Stmt, error) {
	var parsed *C.FreshetStatement
	if err := ended(ctx); err != nil {
		return nil, err
	}
	err := c.use(func(object *C.FreshetConnection) error {
		return withString(query, func(text *C.char) *C.FreshetError {
			return C.freshet_prepare(object, text, &parsed)
		})
	})
	if err != nil {
		return nil, err
	}
	return &Stmt{text: query, on: on, parsed: handle[*C.FreshetStatement]{object: parsed}}, nil
}

func (c *connection) begin(ctx context.Context, options sql.TxOptions) error {
	if err := ended(ctx); err != nil {
		return err
	}
	var level, flags C.uint32_t
	switch options.Isolation {
	case sql.LevelDefault:
		level = C.FRESHET_ISOLATION_DEFAULT
	case sql.LevelReadUncommitted, sql.LevelReadCommitted:
		level = C.FRESHET_ISOLATION_READ_COMMITTED
	case sql.LevelRepeatableRead, sql.LevelSnapshot:
		level = C.FRESHET_ISOLATION_SNAPSHOT
	case sql.LevelSerializable:
		level = C.FRESHET_ISOLATION_SERIALIZABLE
	default:
		problem := fmt.Sprintf("there is no isolation level %v. Use read committed, snapshot or serializable", options.Isolation)
		return &Error{Kind: KindUnsupported, SQLState: "0A000", Message: problem}
	}
	if options.ReadOnly {
		flags = C.FRESHET_BEGIN_READ_ONLY
	}
	err := c.use(func(object *C.FreshetConnection) error {
		return check(C.freshet_begin(object, level, flags))
	})
	if err != nil || level == C.FRESHET_ISOLATION_DEFAULT || level == C.FRESHET_ISOLATION_READ_COMMITTED {
		return err
	}
	// The first statement takes the snapshot, and that is to be of now.
	first, err := c.query(ctx, source{text: "SELECT 1"}, nil)
	if err != nil {
		c.use(rollback)
		return err
	}
	return first.Close()
}

func commit(object *C.FreshetConnection) error   { return check(C.freshet_commit(object)) }
func rollback(object *C.FreshetConnection) error { return check(C.freshet_rollback(object)) }

// transactionID is 0 outside a transaction.
func (c *connection) transactionID() (uint64, error) {
	var id C.uint64_t
	err := c.use(func(object *C.FreshetConnection) error {
		return check(C.freshet_transaction_id(object, &id))
	})
	return uint64(id), err
}

// isIdle says whether it is usable, and has no transaction.
func (c *connection) isIdle() bool {
	id, err := c.transactionID()
	return err == nil && id == 0
}

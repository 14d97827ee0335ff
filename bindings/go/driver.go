// The driver for database/sql. A pool opens its database once, and each of its connections is a
// session there. So all the connections of a pool on "memory://" see the same tables.

package freshet

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"
	"sync"
)

func init() { sql.Register("freshet", sqlDriver{}) }

// database/sql looks for most of these at run time, and would pass over a wrong signature.
var (
	_ driver.DriverContext = sqlDriver{}
	_ io.Closer            = (*connector)(nil)
	_ interface {
		driver.ConnBeginTx
		driver.ConnPrepareContext
		driver.ExecerContext
		driver.QueryerContext
		driver.NamedValueChecker
		driver.Pinger
		driver.SessionResetter
		driver.Validator
	} = (*sqlConn)(nil)
	_ interface {
		driver.StmtExecContext
		driver.StmtQueryContext
	} = sqlStmt{}
	_ interface {
		driver.RowsColumnTypeDatabaseTypeName
		driver.RowsColumnTypePrecisionScale
		driver.RowsColumnTypeScanType
	} = sqlRows{}
)

type sqlDriver struct{}

// Open gives a connection with an open of its own. A pool does not call it.
func (sqlDriver) Open(location string) (driver.Conn, error) {
	own := &connector{location: location}
	defer own.Close()
	return own.Connect(context.Background())
}

func (sqlDriver) OpenConnector(location string) (driver.Connector, error) {
	return &connector{location: location}, nil
}

// A connector opens the database for its first connection.
type connector struct {
	location string
	mu       sync.Mutex
	db       *DB
}

func (*connector) Driver() driver.Driver { return sqlDriver{} }

func (c *connector) Connect(context.Context) (_ driver.Conn, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.db == nil {
		if c.db, err = Open(c.location); err != nil {
			return nil, err
		}
	}
	db, err := c.db.Clone()
	if err != nil {
		return nil, err
	}
	session, err := db.connect()
	if err != nil {
		db.Close()
		return nil, err
	}
	return &sqlConn{db, session}, nil
}

func (c *connector) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.db == nil {
		// A DB with no database is a closed one.
		c.db = new(DB)
	}
	return c.db.Close()
}

type sqlConn struct {
	db      *DB
	session *connection
}

func (c *sqlConn) Close() error {
	c.session.close()
	return c.db.Close()
}

func (c *sqlConn) Ping(ctx context.Context) error {
	rows, err := c.session.query(ctx, source{text: "SELECT 1"}, nil)
	if err != nil {
		return err
	}
	return rows.Close()
}

// IsValid has the pool drop a connection that SQL's BEGIN left in a transaction, which rolls back.
func (c *sqlConn) IsValid() bool { return c.session.isIdle() }

func (c *sqlConn) ResetSession(context.Context) error {
	if !c.IsValid() {
		return driver.ErrBadConn
	}
	return nil
}

// CheckNamedValue lets every value through, since binding knows more types than database/sql does.
func (*sqlConn) CheckNamedValue(*driver.NamedValue) error { return nil }

func (c *sqlConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return sqlResult(c.session.exec(ctx, source{text: query}, arguments(args)))
}

func (c *sqlConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return sqlAnswer(c.session.query(ctx, source{text: query}, arguments(args)))
}

func (c *sqlConn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *sqlConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	stmt, err := c.session.prepare(ctx, query, c.session)
	if err != nil {
		return nil, err
	}
	return sqlStmt{stmt}, nil
}

func (c *sqlConn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *sqlConn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	err := c.session.begin(ctx, sql.TxOptions{Isolation: sql.IsolationLevel(options.Isolation), ReadOnly: options.ReadOnly})
	if err != nil {
		return nil, err
	}
	return sqlTx{c.session}, nil
}

type sqlTx struct{ session *connection }

func (tx sqlTx) Commit() error   { return tx.session.use(commit) }
func (tx sqlTx) Rollback() error { return tx.session.use(rollback) }

type sqlStmt struct{ stmt *Stmt }

func (s sqlStmt) Close() error { return s.stmt.Close() }

// NumInput leaves the count of the arguments for the database to check.
func (sqlStmt) NumInput() int { return -1 }

func (s sqlStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return sqlResult(s.stmt.Exec(ctx, arguments(args)...))
}

func (s sqlStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return sqlAnswer(s.stmt.Query(ctx, arguments(args)...))
}

func (s sqlStmt) Exec(args []driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), byPlace(args))
}

func (s sqlStmt) Query(args []driver.Value) (driver.Rows, error) {
	return s.QueryContext(context.Background(), byPlace(args))
}

func byPlace(args []driver.Value) []driver.NamedValue {
	all := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		all[i].Value = arg
	}
	return all
}

func arguments(args []driver.NamedValue) []any {
	all := make([]any, len(args))
	for i, arg := range args {
		if all[i] = arg.Value; arg.Name != "" {
			all[i] = sql.Named(arg.Name, arg.Value)
		}
	}
	return all
}

func sqlResult(changed int64, err error) (driver.Result, error) {
	if err != nil {
		return nil, err
	}
	return driver.RowsAffected(changed), nil
}

func sqlAnswer(rows *Rows, err error) (driver.Rows, error) {
	if err != nil {
		return nil, err
	}
	return sqlRows{rows}, nil
}

type sqlRows struct{ *Rows }

func (r sqlRows) Next(dest []driver.Value) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	row := r.advance()
	if row == nil {
		return cmp.Or(r.err, io.EOF)
	}
	for i, value := range row {
		dest[i] = driverValue(value)
	}
	return nil
}

func (r sqlRows) ColumnTypeDatabaseTypeName(i int) string { return r.fields[i].sqlType }
func (r sqlRows) ColumnTypeScanType(i int) reflect.Type   { return r.fields[i].driverType }

func (r sqlRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	f := r.fields[i]
	return int64(f.precision), int64(f.scale), f.precision != 0
}

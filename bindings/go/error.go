// Errors, with their kind and SQLSTATE.

package freshet

// #include "freshet.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
)

// ErrClosed comes from a DB, Stmt, Rows or Subscription that is used after its Close.
var ErrClosed = errors.New("freshet: used after Close")

// An ErrorKind says what the caller can do about an [Error]. Later versions may add kinds.
type ErrorKind uint32

// The kinds of error. The Rust API's manual explains each.
const (
	KindInvalid        ErrorKind = C.FRESHET_ERROR_INVALID
	KindUnsupported    ErrorKind = C.FRESHET_ERROR_UNSUPPORTED
	KindData           ErrorKind = C.FRESHET_ERROR_DATA
	KindCanceled       ErrorKind = C.FRESHET_ERROR_CANCELED
	KindConstraint     ErrorKind = C.FRESHET_ERROR_CONSTRAINT
	KindDenied         ErrorKind = C.FRESHET_ERROR_DENIED
	KindConflict       ErrorKind = C.FRESHET_ERROR_CONFLICT
	KindLocked         ErrorKind = C.FRESHET_ERROR_LOCKED
	KindLimit          ErrorKind = C.FRESHET_ERROR_LIMIT
	KindPositionLost   ErrorKind = C.FRESHET_ERROR_POSITION_LOST
	KindUnknownOutcome ErrorKind = C.FRESHET_ERROR_UNKNOWN_OUTCOME
	KindStopped        ErrorKind = C.FRESHET_ERROR_STOPPED
	KindIO             ErrorKind = C.FRESHET_ERROR_IO
	KindKeyMissing     ErrorKind = C.FRESHET_ERROR_KEY_MISSING
	KindWrongKey       ErrorKind = C.FRESHET_ERROR_WRONG_KEY
	KindNotEncrypted   ErrorKind = C.FRESHET_ERROR_NOT_ENCRYPTED
	KindCorrupt        ErrorKind = C.FRESHET_ERROR_CORRUPT
	KindInternal       ErrorKind = C.FRESHET_ERROR_INTERNAL
	KindRefused        ErrorKind = C.FRESHET_ERROR_REFUSED
)

// An Error is a refusal or a fault. Find it with [errors.As].
type Error struct {
	Kind ErrorKind
	// SQLState has five characters, which are PostgreSQL's where it has the same condition.
	SQLState string
	Message  string
	// Line and Column count from 1, and are 0 if no place in the SQL is to blame.
	Line, Column int

	cause error
}

func (e *Error) Error() string {
	return fmt.Sprintf("freshet: %s (SQLSTATE %s)", e.Message, e.SQLState)
}

// Unwrap gives the error of the context that canceled the call, if one did.
func (e *Error) Unwrap() error { return e.cause }

func invalid(format string, args ...any) error {
	return &Error{Kind: KindInvalid, SQLState: "22023", Message: fmt.Sprintf(format, args...)}
}

func copyError(failure *C.FreshetError) error {
	if failure == nil {
		return nil
	}
	return &Error{
		Kind:     ErrorKind(C.freshet_error_kind(failure)),
		SQLState: C.GoString(C.freshet_error_sqlstate(failure)),
		Message:  C.GoString(C.freshet_error_message(failure)),
		Line:     int(C.freshet_error_line(failure)),
		Column:   int(C.freshet_error_column(failure)),
	}
}

// check takes over what a C function has returned.
func check(failure *C.FreshetError) error {
	if failure == nil {
		return nil
	}
	defer C.freshet_error_free(failure)
	return copyError(failure)
}

// ended is the error of a call whose context has ended, or nil.
func ended(ctx context.Context) error {
	if cause := ctx.Err(); cause != nil {
		return &Error{Kind: KindCanceled, SQLState: "57014", Message: cause.Error(), cause: cause}
	}
	return nil
}

// blame lays a cancellation to the context, if that has ended.
func blame(ctx context.Context, err error) error {
	if failure, ok := err.(*Error); ok && failure.Kind == KindCanceled && ctx.Err() != nil {
		return ended(ctx)
	}
	return err
}

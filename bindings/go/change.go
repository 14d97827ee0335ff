// What a subscription delivers, copied out of C's memory.

package freshet

// #include "freshet.h"
import "C"

import (
	"cmp"
	"context"
	"time"
)

// An Operation says what happened. Later versions may add others.
type Operation uint32

// The operations. The first four are of one row, and the others concern a whole relation.
const (
	OpInsert   Operation = C.FRESHET_OPERATION_INSERT
	OpUpdate   Operation = C.FRESHET_OPERATION_UPDATE
	OpDelete   Operation = C.FRESHET_OPERATION_DELETE
	OpSnapshot Operation = C.FRESHET_OPERATION_SNAPSHOT

	OpTruncate  Operation = C.FRESHET_OPERATION_TRUNCATE
	OpAlter     Operation = C.FRESHET_OPERATION_ALTER
	OpDrop      Operation = C.FRESHET_OPERATION_DROP
	OpFailed    Operation = C.FRESHET_OPERATION_FAILED
	OpRecovered Operation = C.FRESHET_OPERATION_RECOVERED
)

var operationNames = map[Operation]string{
	OpInsert: "insert", OpUpdate: "update", OpDelete: "delete", OpSnapshot: "snapshot",
	OpTruncate: "truncate", OpAlter: "alter", OpDrop: "drop", OpFailed: "failed", OpRecovered: "recovered",
}

// String is its name in lower case, such as "insert".
func (o Operation) String() string { return cmp.Or(operationNames[o], "unknown") }

// A ChangeSet is what one commit changed, or a snapshot. A large one comes in parts, and a heartbeat
// has no changes.
type ChangeSet struct {
	Version uint64
	Time    time.Time
	// First and Last say which part it is. Empty your copy at the first part of a Snapshot.
	First, Last, Snapshot bool
	// Position is where to resume after it. Only a last part has one.
	Position string
	// Changes are in the order in which to apply them.
	Changes []Change

	receipt *receipt
}

// A Change is one row's, or an event that concerns a whole relation.
type Change struct {
	Relation  string
	Operation Operation
	// Columns are the relation's as of this change.
	Columns []string
	// Before is the row of an update or a delete. After is that of an insert, an update or a snapshot.
	Before, After []any
	// Err is why a view fails, for OpFailed.
	Err error
}

func copySet(object *C.FreshetChangeSet) (*ChangeSet, error) {
	flags := C.freshet_change_set_flags(object)
	set := &ChangeSet{
		Version:  uint64(C.freshet_change_set_version(object)),
		Time:     time.UnixMicro(int64(C.freshet_change_set_timestamp(object))).UTC(),
		First:    flags&C.FRESHET_SET_FIRST != 0,
		Last:     flags&C.FRESHET_SET_LAST != 0,
		Snapshot: flags&C.FRESHET_SET_SNAPSHOT != 0,
		Position: C.GoString(C.freshet_change_set_position(object)),
	}
	for index := C.size_t(0); ; index++ {
		batch := C.freshet_change_set_batch(object, index)
		if batch == nil {
			return set, nil
		}
		if err := set.add(batch); err != nil {
			return nil, err
		}
	}
}

func (set *ChangeSet) add(batch *C.FreshetChanges) error {
	_, before, err := copyImage(func(out *C.struct_ArrowArrayStream) error {
		return check(C.freshet_changes_before(batch, out))
	})
	if err != nil {
		return err
	}
	columns, after, err := copyImage(func(out *C.struct_ArrowArrayStream) error {
		return check(C.freshet_changes_after(batch, out))
	})
	if err != nil {
		return err
	}
	change := Change{
		Relation:  C.GoString(C.freshet_changes_relation(batch)),
		Operation: Operation(C.freshet_changes_operation(batch)),
		Columns:   columns,
		Err:       copyError(C.freshet_changes_failure(batch)),
	}
	if change.Operation < OpInsert || change.Operation > OpSnapshot {
		set.Changes = append(set.Changes, change)
	}
	for i := range max(len(before), len(after)) {
		if before != nil {
			change.Before = before[i]
		}
		if after != nil {
			change.After = after[i]
		}
		set.Changes = append(set.Changes, change)
	}
	return nil
}

func copyImage(open func(*C.struct_ArrowArrayStream) error) ([]string, [][]any, error) {
	image, err := openStream(open)
	if err != nil {
		return nil, nil, err
	}
	ctx := context.Background()
	rows, err := newRows(ctx, newWatch(ctx), image).FetchAll()
	return names(image.fields), rows, err
}

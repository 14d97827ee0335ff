package freshet

import (
	"context"
	"errors"
	"runtime"
	"testing"
)

// consumer has three commits to deliver.
func consumer(t *testing.T) *Subscription {
	ctx := context.Background()
	db, err := Open("memory://")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	db.Exec(ctx, "CREATE TABLE t (n INTEGER)")
	s, err := db.Subscribe(ctx, []string{"t"}, &SubscribeOptions{Consumer: "c"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	db.Exec(ctx, "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2); INSERT INTO t VALUES (3)")
	return s
}

func TestNoCSetOutlivesItsChangeSetOrItsSubscription(t *testing.T) {
	s, ctx := consumer(t), context.Background()
	kept := func() (count int) {
		for range s.kept.all.Range {
			count++
		}
		return count
	}
	held, _ := s.Next(ctx)
	s.Next(ctx)
	s.Next(ctx)
	for kept() > 1 {
		runtime.GC()
	}
	if err := s.Ack(ctx, held); err != nil {
		t.Fatal(err)
	}
	if s.Close(); kept() != 0 || held.receipt.set.object != nil {
		t.Fatal("a set outlived its subscription")
	}
}

// failOnce is generic, since a test cannot name C's types.
func failOnce[Set any](read *func(Set) (*ChangeSet, error), err error) {
	working := *read
	*read = func(Set) (*ChangeSet, error) {
		*read = working
		return nil, err
	}
}

func TestNothingFollowsASetThatCouldNotBeRead(t *testing.T) {
	s, unreadable := consumer(t), errors.New("unreadable")
	failOnce(&s.copySet, unreadable)
	for range 2 {
		if set, err := s.Next(context.Background()); set != nil || err != unreadable {
			t.Fatal(set, err)
		}
	}
	if position, err := s.Position(); err != unreadable {
		t.Fatal(position, err)
	}
}

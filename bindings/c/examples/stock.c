// Keeps a shop's stock, follows its changes, and checks every answer.
//
//     cargo build --release
//     cc bindings/c/examples/stock.c -I bindings/c/include -L target/release -lfreshet -o stock
//     LD_LIBRARY_PATH=target/release ./stock

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "freshet.h"

#define EXPECT(condition) expect(condition, #condition)

static void expect(bool holds, const char *condition) {
  if (!holds) {
    fprintf(stderr, "expected %s\n", condition);
    exit(1);
  }
}

static void check(FreshetError *error) {
  if (error) {
    fprintf(stderr, "%s (%s)\n", freshet_error_message(error), freshet_error_sqlstate(error));
    exit(1);
  }
}

// Prints rows of a TEXT and an INTEGER that are never NULL, releases them, and gives their sum.
static int64_t print_stock(const char *label, struct ArrowArrayStream *rows) {
  int64_t total = 0;
  struct ArrowArray batch;
  while (rows->get_next(rows, &batch) == 0 && batch.release) {
    const struct ArrowArray *items = batch.children[0], *counts = batch.children[1];
    const int32_t *starts = (const int32_t *)items->buffers[1] + items->offset;
    const char *text = items->buffers[2];
    const int64_t *count = (const int64_t *)counts->buffers[1] + counts->offset;
    for (int64_t row = batch.offset; row < batch.offset + batch.length; row++) {
      int length = starts[row + 1] - starts[row];
      printf("%-7s %.*s: %lld\n", label, length, text + starts[row], (long long)count[row]);
      total += count[row];
    }
    batch.release(&batch);
  }
  check(freshet_stream_error(rows));
  rows->release(rows);
  return total;
}

// Two inserts that commit together.
static void deliver(FreshetConnection *connection) {
  const char *items[] = {"nail", "screw"};
  const int64_t counts[] = {100, 40};
  FreshetStatement *insert;
  FreshetParams *params = freshet_params_new();
  check(freshet_prepare(connection, "INSERT INTO stock VALUES (?, ?)", &insert));
  check(freshet_begin(connection, FRESHET_ISOLATION_SERIALIZABLE, 0));
  for (int i = 0; i < 2; i++) {
    freshet_params_clear(params);
    check(freshet_bind_text(params, NULL, items[i], strlen(items[i])));
    check(freshet_bind_integer(params, NULL, counts[i]));
    check(freshet_execute_prepared(connection, insert, params, NULL, NULL));
  }
  check(freshet_commit(connection));
  freshet_params_free(params);
  freshet_statement_free(insert);
}

// Takes the next commit, which must be of one operation, and gives what it did to the total.
static int64_t follow(FreshetSubscription *subscription, uint32_t operation) {
  FreshetChangeSet *set;
  struct ArrowArrayStream before, after;
  check(freshet_subscription_next(subscription, -1, NULL, &set));
  const FreshetChanges *changes = freshet_change_set_batch(set, 0);
  EXPECT(strcmp(freshet_changes_relation(changes), "stock") == 0);
  EXPECT(freshet_changes_operation(changes) == operation);
  check(freshet_changes_before(changes, &before));
  check(freshet_changes_after(changes, &after));
  int64_t removed = print_stock("before", &before);
  int64_t added = print_stock("after", &after);
  check(freshet_ack(set, NULL));
  freshet_change_set_free(set);
  return added - removed;
}

int main(void) {
  FreshetDatabase *database;
  FreshetConnection *connection;
  check(freshet_open("memory://", &database));
  check(freshet_connect(database, &connection));
  const char *create = "CREATE TABLE stock (item TEXT PRIMARY KEY, count INTEGER CHECK (count >= 0))";
  check(freshet_execute(connection, create, NULL, NULL, NULL));

  FreshetSubscription *subscription;
  const char *relations[] = {"stock"};
  FreshetSubscribeOptions *options = freshet_subscribe_options_new();
  check(freshet_subscribe_options_set_consumer(options, "till"));
  check(freshet_subscribe(database, relations, 1, options, NULL, &subscription));
  freshet_subscribe_options_free(options);

  deliver(connection);
  uint64_t changed;
  const char *sell = "UPDATE stock SET count = count - 60 WHERE item = 'nail'";
  check(freshet_execute(connection, sell, NULL, NULL, &changed));
  EXPECT(changed == 1);

  // There are too few for a second sale.
  FreshetError *refusal = freshet_execute(connection, sell, NULL, NULL, NULL);
  EXPECT(freshet_error_kind(refusal) == FRESHET_ERROR_CONSTRAINT);
  freshet_error_free(refusal);

  EXPECT(follow(subscription, FRESHET_OPERATION_INSERT) == 140);
  EXPECT(follow(subscription, FRESHET_OPERATION_UPDATE) == -60);
  freshet_subscription_free(subscription);

  struct ArrowArrayStream rows;
  check(freshet_query(connection, "SELECT item, count FROM stock ORDER BY item", NULL, NULL, &rows));
  EXPECT(print_stock("now", &rows) == 80);

  freshet_connection_free(connection);
  check(freshet_close(database));
  return 0;
}

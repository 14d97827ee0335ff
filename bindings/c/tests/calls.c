// The C interface as a C program meets it, mistakes included. It runs under a leak checker, and
// with the argument "leak" it loses a handle, to show that the checker would notice.

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "freshet.h"

#define EXPECT(condition) expect(condition, __LINE__, #condition)
#define FAILS(sqlstate, call) ends(sqlstate, call, __LINE__)
#define OK(call) ends("00000", call, __LINE__)
#define BAD(call) ends("22023", call, __LINE__)
#define GIVES(text, sql, params) gives(text, sql, params, __LINE__)
#define RUN(sql) OK(freshet_execute_script(connection, sql, NULL, NULL))

static FreshetDatabase *database;
static FreshetConnection *connection;

static void expect(bool holds, int line, const char *found) {
  if (!holds) {
    fprintf(stderr, "calls.c:%d: %s\n", line, found);
    exit(1);
  }
}

static void ends(const char *sqlstate, FreshetError *error, int line) {
  const char *found = error ? freshet_error_sqlstate(error) : "00000";
  expect(strcmp(found, sqlstate) == 0, line, error ? freshet_error_message(error) : "no error");
  freshet_error_free(error);
}

// Checks the first value of a query, which must be TEXT.
static void gives(const char *text, const char *sql, const FreshetParams *params, int line) {
  struct ArrowArrayStream rows;
  struct ArrowArray batch;
  char found[200];
  ends("00000", freshet_query(connection, sql, params, NULL, &rows), line);
  expect(rows.get_next(&rows, &batch) == 0 && batch.release, line, "no row");
  rows.release(&rows);
  const struct ArrowArray *column = batch.children[0];
  const int32_t *starts = (const int32_t *)column->buffers[1] + column->offset;
  snprintf(found, sizeof found, "%.*s", starts[1] - starts[0], (char *)column->buffers[2] + starts[0]);
  batch.release(&batch);
  expect(strcmp(found, text) == 0, line, found);
}

static void binds_every_type(void) {
  FreshetParams *params = freshet_params_new(), *elements = freshet_params_new();
  const uint8_t id[16] = {0xa0, [15] = 1}, point[21] = {1, 1, [11] = 0xf0, 0x3f, [20] = 0x40};
#define BINDS(text, call) \
  (OK(call), GIVES(text, "SELECT coalesce(CAST($1 AS TEXT), 'none')", params), freshet_params_clear(params))
  BINDS("none", freshet_bind_null(params, NULL));
  BINDS("true", freshet_bind_boolean(params, NULL, true));
  BINDS("-9223372036854775808", freshet_bind_integer(params, NULL, INT64_MIN));
  BINDS("1.5", freshet_bind_float(params, NULL, 1.5));
  BINDS("-12345678901234567890.25", freshet_bind_decimal(params, NULL, "-12345678901234567890.25"));
  BINDS("it's", freshet_bind_text(params, NULL, "it's cut", 4));
  BINDS("", freshet_bind_text(params, NULL, NULL, 0));
  BINDS("\\xa000", freshet_bind_bytes(params, NULL, id, 2));
  BINDS("\\xa000", freshet_bind_raw(params, NULL, id, 2));
  BINDS("a0000000-0000-0000-0000-000000000001", freshet_bind_uuid(params, NULL, id));
  BINDS("[1]", freshet_bind_json(params, NULL, "[1]", 3));
  BINDS("1969-12-31", freshet_bind_date(params, NULL, -1));
  BINDS("00:00:01.5", freshet_bind_time(params, NULL, 1500000));
  BINDS("1970-01-01 00:00:01", freshet_bind_timestamp(params, NULL, 1000000));
  BINDS("1970-01-01 00:00:01+00", freshet_bind_timestamptz(params, NULL, 1000000, 3600));
  BINDS("1 year 2 mons 3 days 00:00:04", freshet_bind_interval(params, NULL, 14, 3, 4000000));
  BINDS("[1,2.5]", freshet_bind_vector(params, NULL, (float[]){1, 2.5}, 2));
  BINDS("POINT(1 2)", freshet_bind_geometry(params, NULL, point, sizeof point));
  OK(freshet_bind_integer(elements, NULL, 7));
  OK(freshet_bind_null(elements, NULL));
  BINDS("{7,NULL}", freshet_bind_array(params, NULL, FRESHET_TYPE_INTEGER, elements));
  OK(freshet_bind_text(params, "b", "2", 1));
  OK(freshet_bind_text(params, "a", "1", 1));
  GIVES("12", "SELECT :a || :b", params);
  freshet_params_free(elements);
  freshet_params_free(params);

  struct ArrowSchema types;
  OK(freshet_parameter_types(connection, "SELECT 1 LIMIT :most", &types));
  EXPECT(types.n_children == 1 && strcmp(types.children[0]->format, "l") == 0);
  EXPECT(strcmp(types.children[0]->name, "most") == 0);
  types.release(&types);
}

static void refuses_bad_arguments(void) {
  FreshetDatabase *opened = database;
  FreshetParams *params = freshet_params_new();
  FreshetSubscription *subscription;
  struct ArrowArrayStream rows;
  memset(&rows, 0xff, sizeof rows);
  BAD(freshet_open(NULL, &opened));
  EXPECT(opened == NULL);
  BAD(freshet_open("memory://", NULL));
  BAD(freshet_open("memory://\xff", &opened));
  BAD(freshet_open("memory://?colour=red", &opened));
  BAD(freshet_query(NULL, "SELECT 1", NULL, NULL, &rows));
  EXPECT(rows.release == NULL && freshet_stream_error(&rows) == NULL);
  BAD(freshet_query(connection, "SELECT 1", NULL, NULL, NULL));
  BAD(freshet_execute(connection, NULL, NULL, NULL, NULL));
  BAD(freshet_execute(connection, "SELECT '\xc3'", NULL, NULL, NULL));
  BAD(freshet_execute(connection, "SELECT $1", NULL, NULL, NULL));
  BAD(freshet_execute_prepared(connection, NULL, NULL, NULL, NULL));
  BAD(freshet_begin(connection, 99, 0));
  BAD(freshet_begin(connection, FRESHET_ISOLATION_DEFAULT, 2));
  BAD(freshet_bind_integer(NULL, NULL, 1));
  BAD(freshet_bind_text(params, NULL, NULL, 1));
  BAD(freshet_bind_text(params, NULL, "\xff", 1));
  BAD(freshet_bind_text(params, NULL, "a", (size_t)-1));
  BAD(freshet_bind_uuid(params, NULL, NULL));
  BAD(freshet_bind_time(params, NULL, -1));
  BAD(freshet_bind_array(params, NULL, 0, params));
  FAILS("22P02", freshet_bind_json(params, NULL, "{", 1));
  FAILS("22P02", freshet_bind_decimal(params, NULL, "1.2.3"));
  GIVES("none was bound", "SELECT 'none was bound'", params);
  BAD(freshet_bind_timestamptz(params, NULL, 0, 86400));
  BAD(freshet_subscribe(database, (const char *[]){NULL}, 1, NULL, NULL, &subscription));
  FreshetSubscribeOptions *options = freshet_subscribe_options_new();
  BAD(freshet_subscribe_options_set_after(options, "here"));
  BAD(freshet_subscribe_options_set_snapshot(NULL, true));
  OK(freshet_subscribe_options_set_consumer(options, "worker"));
  BAD(freshet_subscribe_query(database, "SELECT 1", NULL, options, NULL, &subscription));
  freshet_subscribe_options_free(options);
  BAD(freshet_ack(NULL, NULL));
  BAD(freshet_changes_after(NULL, &rows));
  BAD(freshet_append(connection, "t", NULL, NULL, NULL));
  EXPECT(!freshet_error_message(NULL) && !freshet_change_set_batch(NULL, 0) && !freshet_close(NULL));
  freshet_cancel(NULL);
  freshet_connection_free(NULL);
  freshet_params_free(params);

  FreshetError *error = freshet_execute_script(connection, "SELECT 1;\n  SELEC 2", NULL, NULL);
  EXPECT(freshet_error_kind(error) == FRESHET_ERROR_INVALID);
  EXPECT(freshet_error_line(error) == 2 && freshet_error_column(error) == 3);
  FAILS("42601", error);
}

static void keeps_transactions(void) {
  uint64_t id;
  RUN("CREATE TABLE kept (n INTEGER)");
  FAILS("25P01", freshet_commit(connection));
  OK(freshet_begin(connection, FRESHET_ISOLATION_SNAPSHOT, FRESHET_BEGIN_READ_ONLY));
  FAILS("25001", freshet_begin(connection, FRESHET_ISOLATION_DEFAULT, 0));
  OK(freshet_transaction_id(connection, &id));
  EXPECT(id != 0);
  GIVES("repeatable read", "SHOW transaction_isolation", NULL);
  FAILS("25006", freshet_execute(connection, "INSERT INTO kept VALUES (1)", NULL, NULL, NULL));
  FAILS("25P02", freshet_commit(connection));
  OK(freshet_transaction_id(connection, &id));
  EXPECT(id == 0);

  OK(freshet_begin(connection, FRESHET_ISOLATION_DEFAULT, 0));
  FAILS("25000", freshet_execute_script(connection, "INSERT INTO kept VALUES (1); COMMIT", NULL, NULL));
  OK(freshet_rollback(connection));
  RUN("BEGIN; INSERT INTO kept VALUES (2); COMMIT");
  OK(freshet_begin(connection, FRESHET_ISOLATION_DEFAULT, 0));
  BAD(freshet_execute(connection, "INSERT INTO kept VALUES ('\xff')", NULL, NULL, NULL));
  FAILS("25P02", freshet_commit(connection));
  OK(freshet_begin(connection, FRESHET_ISOLATION_DEFAULT, 0));
  freshet_fail_transaction(connection);
  FAILS("25P02", freshet_commit(connection));
  GIVES("2", "SELECT sum(n)::text FROM kept", NULL);
}

static void keep_schema(struct ArrowSchema *schema) { schema->release = NULL; }
static void keep_array(struct ArrowArray *array) { array->release = NULL; }

static void appends_a_copy(void) {
  char text[] = "abc";
  int32_t starts[] = {0, 1, 1, 3};
  uint8_t valid = 0x5;
  struct ArrowSchema field = {"u", "word", .flags = ARROW_FLAG_NULLABLE, .release = keep_schema};
  struct ArrowSchema schema = {"+s", .n_children = 1, .children = (struct ArrowSchema *[]){&field},
                               .release = keep_schema};
  struct ArrowArray words = {3, 1, .n_buffers = 3, .buffers = (const void *[]){&valid, starts, text},
                             .release = keep_array};
  struct ArrowArray batch = {3, .n_buffers = 1, .n_children = 1, .buffers = (const void *[]){NULL},
                             .children = (struct ArrowArray *[]){&words}, .release = keep_array};
  uint64_t changed;
  RUN("CREATE TABLE word (n SERIAL, word TEXT)");
  OK(freshet_append(connection, "word", &schema, &batch, &changed));
  EXPECT(changed == 3 && batch.release);
  OK(freshet_begin(connection, FRESHET_ISOLATION_DEFAULT, 0));
  OK(freshet_append(connection, "word", &schema, &batch, NULL));
  OK(freshet_rollback(connection));
  text[1] = '\xff';
  FAILS("22000", freshet_append(connection, "word", &schema, &batch, NULL));
  BAD(freshet_append(connection, "word", &field, &words, NULL));
  // What lies outside a slice is not looked at.
  text[0] = '\xff', text[1] = 'd';
  batch.offset = 1, batch.length = 2;
  OK(freshet_append(connection, "word", &schema, &batch, NULL));
  batch.length = 3;
  FAILS("22000", freshet_append(connection, "word", &schema, &batch, NULL));
  batch.n_children = 0;
  OK(freshet_begin(connection, FRESHET_ISOLATION_DEFAULT, 0));
  BAD(freshet_append(connection, "word", &schema, &batch, NULL));
  FAILS("25P02", freshet_commit(connection));
  GIVES("{a,NULL,bc,NULL,dc}", "SELECT array_agg(word ORDER BY n)::text FROM word", NULL);
}

static void reports_a_late_error(void) {
  struct ArrowArrayStream rows;
  struct ArrowArray batch;
  int64_t count = 0;
  const char *sql = "SELECT n, n, n, 1 / (400000 - n) FROM generate_series(1, 400000) AS g (n)";
  OK(freshet_query(connection, sql, NULL, NULL, &rows));
  for (; rows.get_next(&rows, &batch) == 0; batch.release(&batch)) {
    EXPECT(batch.release);
    count += batch.length;
  }
  EXPECT(count > 0 && rows.get_next(&rows, &batch) != 0);
  EXPECT(strcmp(rows.get_last_error(&rows), "division by zero") == 0);
  FAILS("22012", freshet_stream_error(&rows));
  rows.release(&rows);
}

static void *cancel(void *token) {
  freshet_cancel(token);
  return NULL;
}

static void cancels_from_another_thread(void) {
  pthread_t thread;
  FreshetCancelToken *token = freshet_cancel_token_new();
  EXPECT(pthread_create(&thread, NULL, cancel, token) == 0);
  FAILS("57014", freshet_execute(connection, "SELECT sleep(600)", NULL, token, NULL));
  pthread_join(thread, NULL);
  freshet_cancel_token_free(token);
}

static void resumes_a_consumer(void) {
  const char *relations[] = {"task"};
  char position[FRESHET_POSITION_SIZE];
  FreshetSubscription *reader, *second;
  FreshetChangeSet *set;
  RUN("CREATE TABLE task (n INTEGER); INSERT INTO task VALUES (1)");
  FreshetSubscribeOptions *options = freshet_subscribe_options_new();
  OK(freshet_subscribe_options_set_consumer(options, "worker"));
  OK(freshet_subscribe_options_set_snapshot(options, true));
  FreshetCancelToken *canceled = freshet_cancel_token_new();
  freshet_cancel(canceled);
  FAILS("57014", freshet_subscribe(database, relations, 1, options, canceled, &reader));
  FAILS("57014", freshet_subscribe_query(database, "SELECT * FROM task", NULL, NULL, canceled, &reader));
  OK(freshet_subscribe(database, relations, 1, options, NULL, &reader));
  FAILS("55P03", freshet_subscribe(database, relations, 1, options, NULL, &second));
  OK(freshet_subscription_next(reader, -1, NULL, &set));
  EXPECT(freshet_change_set_flags(set) == (FRESHET_SET_FIRST | FRESHET_SET_LAST | FRESHET_SET_SNAPSHOT));
  OK(freshet_subscription_position(reader, position));
  EXPECT(strcmp(position, freshet_change_set_position(set)) == 0);
  FAILS("57014", freshet_ack(set, canceled));
  OK(freshet_ack(set, NULL));
  freshet_change_set_free(set);
  freshet_subscription_free(reader);

  RUN("DELETE FROM task WHERE n = 1");
  OK(freshet_subscribe(database, relations, 1, options, NULL, &reader));
  do {
    OK(freshet_subscription_next(reader, 0, NULL, &set));
  } while (!set);
  EXPECT(freshet_changes_operation(freshet_change_set_batch(set, 0)) == FRESHET_OPERATION_DELETE);
  freshet_change_set_free(set);
  OK(freshet_subscription_next(reader, 1, NULL, &set));
  EXPECT(set == NULL);
  freshet_subscription_free(reader);
  FAILS("57014", freshet_drop_consumer(database, "worker", canceled));
  OK(freshet_drop_consumer(database, "worker", NULL));
  freshet_cancel_token_free(canceled);
  freshet_subscribe_options_free(options);
}

static void *lose_a_handle(void *unused) {
  freshet_params_new();
  return unused;
}

int main(int count, char **arguments) {
  if (count > 1 && strcmp(arguments[1], "leak") == 0) {
    // On a thread that ends, so that no stale pointer is left on a stack.
    pthread_t thread;
    return pthread_create(&thread, NULL, lose_a_handle, NULL) || pthread_join(thread, NULL);
  }
  EXPECT(strchr(freshet_version(), '.'));
  OK(freshet_open("memory://", &database));
  OK(freshet_connect(database, &connection));
  binds_every_type();
  refuses_bad_arguments();
  keeps_transactions();
  appends_a_copy();
  reports_a_late_error();
  cancels_from_another_thread();
  resumes_a_consumer();
  OK(freshet_close(database));
  FAILS("57P01", freshet_execute(connection, "SELECT 1", NULL, NULL, NULL));
  freshet_connection_free(connection);
  return 0;
}

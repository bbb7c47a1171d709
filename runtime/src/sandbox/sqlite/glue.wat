;; What SQLite must be given as C function pointers: a file system, an authorizer, and the functions
;; over vectors. This module shares SQLite's memory and its table of functions.
;;
;; The offsets are those of the structs in sqlite3.h, where a pointer has 4 bytes.
(module
  (import "sqlite" "memory" (memory 0))
  (import "sqlite" "__indirect_function_table" (table $pointers 0 funcref))
  (import "sqlite" "__wasm_call_ctors" (func $start_libc))
  (import "sqlite" "malloc" (func $malloc (param i32) (result i32)))
  (import "sqlite" "sqlite3_vfs_register" (func $vfs_register (param i32 i32) (result i32)))
  (import "sqlite" "sqlite3_open" (func $open (param i32 i32) (result i32)))
  (import "sqlite" "sqlite3_set_authorizer" (func $set_authorizer (param i32 i32 i32) (result i32)))
  (import "sqlite" "sqlite3_create_function"
    (func $create_function (param i32 i32 i32 i32 i32 i32 i32 i32) (result i32)))
  (import "sqlite" "sqlite3_step" (func $step (param i32) (result i32)))
  (import "sqlite" "sqlite3_column_count" (func $column_count (param i32) (result i32)))
  (import "sqlite" "sqlite3_column_type" (func $column_type (param i32 i32) (result i32)))
  (import "sqlite" "sqlite3_column_int64" (func $column_int64 (param i32 i32) (result i64)))
  (import "sqlite" "sqlite3_column_double" (func $column_double (param i32 i32) (result f64)))
  (import "sqlite" "sqlite3_column_blob" (func $column_blob (param i32 i32) (result i32)))
  (import "sqlite" "sqlite3_column_bytes" (func $column_bytes (param i32 i32) (result i32)))
  (import "sqlite" "sqlite3_value_type" (func $value_type (param i32) (result i32)))
  (import "sqlite" "sqlite3_value_blob" (func $value_blob (param i32) (result i32)))
  (import "sqlite" "sqlite3_value_bytes" (func $value_bytes (param i32) (result i32)))
  (import "sqlite" "sqlite3_user_data" (func $user_data (param i32) (result i32)))
  (import "sqlite" "sqlite3_result_double" (func $result_double (param i32 f64)))
  (import "sqlite" "sqlite3_result_error" (func $result_error (param i32 i32 i32)))

  (import "host" "read" (func $read (param i32 i32 i32 i64) (result i32)))
  (import "host" "write" (func $write (param i32 i32 i32 i64) (result i32)))
  (import "host" "truncate" (func $truncate (param i32 i64) (result i32)))
  (import "host" "file_size" (func $file_size (param i32 i32) (result i32)))
  (import "host" "randomness" (func $randomness (param i32 i32 i32) (result i32)))
  (import "host" "current_time" (func $current_time (param i32 i32) (result i32)))
  (import "host" "authorize" (func $authorize (param i32 i32 i32 i32 i32 i32) (result i32)))

  (global $INTEGER i32 (i32.const 1))
  (global $FLOAT i32 (i32.const 2))
  (global $BLOB i32 (i32.const 4))
  (global $NULL i32 (i32.const 5))
  (global $ROW i32 (i32.const 100))
  (global $NOTFOUND i32 (i32.const 12))
  (global $CANTOPEN i32 (i32.const 14))
  (global $OPEN_MAIN_DB i32 (i32.const 0x100))
  ;; SQLITE_UTF8 | SQLITE_DETERMINISTIC | SQLITE_INNOCUOUS
  (global $PURE_FUNCTION i32 (i32.const 0x200801))

  (data $name "db\00")
  (data $cosine "vec_distance_cosine\00")
  (data $l2 "vec_distance_l2\00")
  (data $misfit "a distance needs two vectors of one length, each a blob of 32-bit floats\00")

  ;; The addresses of the sqlite3_io_methods, and of the text $misfit.
  (global $file_methods (mut i32) (i32.const 0))
  (global $misfit_text (mut i32) (i32.const 0))

  (elem declare func
    $read $write $truncate $file_size $randomness $current_time $authorize $open_file $full_path
    $access $is_reserved $file_control $ignore1 $ignore2 $ignore3 $distance)

  ;; The file system has one file, the database. Journals and temporary tables stay in memory.

  (func $open_file
    (param $vfs i32) (param $name i32) (param $file i32) (param $flags i32) (param $out i32)
    (result i32)
    (i32.store (local.get $file) (i32.const 0))
    (if (i32.eqz (i32.and (local.get $flags) (global.get $OPEN_MAIN_DB)))
      (then (return (global.get $CANTOPEN))))
    (i32.store (local.get $file) (global.get $file_methods))
    (if (local.get $out)
      (then (i32.store (local.get $out) (local.get $flags))))
    (i32.const 0))

  (func $full_path (param i32 i32 i32) (param $out i32) (result i32)
    (memory.init $name (local.get $out) (i32.const 0) (i32.const 3))
    (i32.const 0))

  (func $access (param i32 i32 i32) (param $exists i32) (result i32)
    (i32.store (local.get $exists) (i32.const 0))
    (i32.const 0))

  (func $is_reserved (param i32) (param $out i32) (result i32)
    (i32.store (local.get $out) (i32.const 0))
    (i32.const 0))

  (func $file_control (param i32 i32 i32) (result i32)
    (global.get $NOTFOUND))

  ;; The turn has the actor's lock and makes its writes durable, so locks and syncs do nothing.
  (func $ignore1 (param i32) (result i32) (i32.const 0))
  (func $ignore2 (param i32 i32) (result i32) (i32.const 0))
  (func $ignore3 (param i32 i32 i32) (result i32) (i32.const 0))

  (func $pointer (param $function funcref) (result i32)
    (table.grow $pointers (local.get $function) (i32.const 1)))

  (func $zeroed (param $bytes i32) (result i32)
    (local $block i32)
    (local.set $block (call $malloc (local.get $bytes)))
    (memory.fill (local.get $block) (i32.const 0) (local.get $bytes))
    (local.get $block))

  (func $make_file_methods (result i32)
    (local $io i32)
    (local.set $io (call $zeroed (i32.const 80)))
    (i32.store offset=0 (local.get $io) (i32.const 1)) ;; iVersion
    (i32.store offset=4 (local.get $io) (call $pointer (ref.func $ignore1))) ;; xClose
    (i32.store offset=8 (local.get $io) (call $pointer (ref.func $read)))
    (i32.store offset=12 (local.get $io) (call $pointer (ref.func $write)))
    (i32.store offset=16 (local.get $io) (call $pointer (ref.func $truncate)))
    (i32.store offset=20 (local.get $io) (call $pointer (ref.func $ignore2))) ;; xSync
    (i32.store offset=24 (local.get $io) (call $pointer (ref.func $file_size)))
    (i32.store offset=28 (local.get $io) (call $pointer (ref.func $ignore2))) ;; xLock
    (i32.store offset=32 (local.get $io) (call $pointer (ref.func $ignore2))) ;; xUnlock
    (i32.store offset=36 (local.get $io) (call $pointer (ref.func $is_reserved)))
    (i32.store offset=40 (local.get $io) (call $pointer (ref.func $file_control)))
    (i32.store offset=44 (local.get $io) (call $pointer (ref.func $ignore1))) ;; xSectorSize
    (i32.store offset=48 (local.get $io) (call $pointer (ref.func $ignore1))) ;; xDeviceCharacteristics
    (local.get $io))

  (func $make_file_system (param $name i32) (result i32)
    (local $vfs i32)
    (local.set $vfs (call $zeroed (i32.const 88)))
    (i32.store offset=0 (local.get $vfs) (i32.const 2)) ;; iVersion
    (i32.store offset=4 (local.get $vfs) (i32.const 8)) ;; szOsFile
    (i32.store offset=8 (local.get $vfs) (i32.const 64)) ;; mxPathname
    (i32.store offset=16 (local.get $vfs) (local.get $name))
    (i32.store offset=24 (local.get $vfs) (call $pointer (ref.func $open_file)))
    (i32.store offset=28 (local.get $vfs) (call $pointer (ref.func $ignore3))) ;; xDelete
    (i32.store offset=32 (local.get $vfs) (call $pointer (ref.func $access)))
    (i32.store offset=36 (local.get $vfs) (call $pointer (ref.func $full_path)))
    (i32.store offset=56 (local.get $vfs) (call $pointer (ref.func $randomness)))
    (i32.store offset=60 (local.get $vfs) (call $pointer (ref.func $ignore2))) ;; xSleep
    (i32.store offset=72 (local.get $vfs) (call $pointer (ref.func $current_time)))
    (local.get $vfs))

  ;; Distances between vectors

  (func $sum_lanes (param $lanes v128) (result f64)
    (f64.promote_f32
      (f32.add
        (f32.add (f32x4.extract_lane 0 (local.get $lanes)) (f32x4.extract_lane 1 (local.get $lanes)))
        (f32.add (f32x4.extract_lane 2 (local.get $lanes)) (f32x4.extract_lane 3 (local.get $lanes))))))

  ;; Takes four numbers at a time, and the last few one by one.
  (func $measure (param $a i32) (param $b i32) (param $bytes i32) (param $is_l2 i32) (result f64)
    (local $x v128) (local $y v128) (local $taken i32)
    (local $xx v128) (local $xy v128) (local $yy v128)
    (loop $more
      (if (i32.ge_u (local.get $bytes) (i32.const 16))
        (then
          (local.set $x (v128.load (local.get $a)))
          (local.set $y (v128.load (local.get $b)))
          (local.set $taken (i32.const 16)))
        (else
          (local.set $x (v128.load32_zero (local.get $a)))
          (local.set $y (v128.load32_zero (local.get $b)))
          (local.set $taken (i32.const 4))))
      (if (local.get $is_l2)
        (then
          (local.set $x (f32x4.sub (local.get $x) (local.get $y))))
        (else
          (local.set $xy (f32x4.add (local.get $xy) (f32x4.mul (local.get $x) (local.get $y))))
          (local.set $yy (f32x4.add (local.get $yy) (f32x4.mul (local.get $y) (local.get $y))))))
      (local.set $xx (f32x4.add (local.get $xx) (f32x4.mul (local.get $x) (local.get $x))))
      (local.set $a (i32.add (local.get $a) (local.get $taken)))
      (local.set $b (i32.add (local.get $b) (local.get $taken)))
      (local.set $bytes (i32.sub (local.get $bytes) (local.get $taken)))
      (br_if $more (local.get $bytes)))
    (if (local.get $is_l2)
      (then (return (f64.sqrt (call $sum_lanes (local.get $xx))))))
    (f64.sub
      (f64.const 1)
      (f64.div
        (call $sum_lanes (local.get $xy))
        (f64.sqrt (f64.mul (call $sum_lanes (local.get $xx)) (call $sum_lanes (local.get $yy)))))))

  ;; The bytes of a value that is a vector, and otherwise 0.
  (func $vector_bytes (param $value i32) (result i32)
    (local $bytes i32)
    (if (i32.ne (call $value_type (local.get $value)) (global.get $BLOB))
      (then (return (i32.const 0))))
    (local.set $bytes (call $value_bytes (local.get $value)))
    (select (i32.const 0) (local.get $bytes) (i32.rem_u (local.get $bytes) (i32.const 4))))

  ;; Where there is no distance, the result is infinity. NULL would sort first, as the nearest.
  (func $distance (param $context i32) (param $count i32) (param $arguments i32)
    (local $a i32) (local $b i32) (local $bytes i32) (local $result f64)
    (local.set $a (i32.load offset=0 (local.get $arguments)))
    (local.set $b (i32.load offset=4 (local.get $arguments)))
    (if (i32.or
          (i32.eq (call $value_type (local.get $a)) (global.get $NULL))
          (i32.eq (call $value_type (local.get $b)) (global.get $NULL)))
      (then
        (call $result_double (local.get $context) (f64.const inf))
        (return)))
    (local.set $bytes (call $vector_bytes (local.get $a)))
    (if (i32.or
          (i32.eqz (local.get $bytes))
          (i32.ne (local.get $bytes) (call $vector_bytes (local.get $b))))
      (then
        (call $result_error (local.get $context) (global.get $misfit_text) (i32.const -1))
        (return)))
    (local.set $result
      (call $measure
        (call $value_blob (local.get $a))
        (call $value_blob (local.get $b))
        (local.get $bytes)
        (call $user_data (local.get $context))))
    ;; Only NaN differs from itself.
    (if (f64.ne (local.get $result) (local.get $result))
      (then (local.set $result (f64.const inf))))
    ;; Rounding can take a cosine just past 1.
    (call $result_double (local.get $context) (f64.max (local.get $result) (f64.const 0))))

  (func $add_distance (param $db i32) (param $name i32) (param $is_l2 i32)
    (call $require_ok
      (call $create_function
        (local.get $db) (local.get $name) (i32.const 2) (global.get $PURE_FUNCTION)
        (local.get $is_l2) (call $pointer (ref.func $distance)) (i32.const 0) (i32.const 0))))

  (func $require_ok (param $code i32)
    (if (local.get $code) (then unreachable)))

  ;; What the host calls

  ;; Starts SQLite, and returns a connection to the database.
  (func (export "connect") (result i32)
    (local $text i32) (local $out i32) (local $db i32)
    (call $start_libc)
    (global.set $misfit_text (call $malloc (i32.const 73)))
    (memory.init $misfit (global.get $misfit_text) (i32.const 0) (i32.const 73))
    (global.set $file_methods (call $make_file_methods))

    (local.set $text (call $malloc (i32.const 3)))
    (memory.init $name (local.get $text) (i32.const 0) (i32.const 3))
    (call $require_ok (call $vfs_register (call $make_file_system (local.get $text)) (i32.const 1)))
    (local.set $out (call $malloc (i32.const 4)))
    (call $require_ok (call $open (local.get $text) (local.get $out)))
    (local.set $db (i32.load (local.get $out)))
    (call $require_ok
      (call $set_authorizer (local.get $db) (call $pointer (ref.func $authorize)) (i32.const 0)))

    (local.set $text (call $malloc (i32.const 20)))
    (memory.init $cosine (local.get $text) (i32.const 0) (i32.const 20))
    (call $add_distance (local.get $db) (local.get $text) (i32.const 0))
    (memory.init $l2 (local.get $text) (i32.const 0) (i32.const 16))
    (call $add_distance (local.get $db) (local.get $text) (i32.const 1))
    (local.get $db))

  ;; Does sqlite3_step, and describes any row at $out, which saves the host some calls for each value.
  ;; Each column takes 16 bytes: its type, its length, and then its number or its address.
  (func (export "next_row") (param $statement i32) (param $out i32) (result i32)
    (local $code i32) (local $column i32) (local $count i32) (local $type i32)
    (local.set $code (call $step (local.get $statement)))
    (if (i32.ne (local.get $code) (global.get $ROW))
      (then (return (local.get $code))))
    (local.set $count (call $column_count (local.get $statement)))
    (loop $more
      (if (i32.eq (local.get $column) (local.get $count))
        (then (return (global.get $ROW))))
      (local.set $type (call $column_type (local.get $statement) (local.get $column)))
      (i32.store offset=0 (local.get $out) (local.get $type))
      (block $described
        (if (i32.eq (local.get $type) (global.get $INTEGER))
          (then
            (i64.store offset=8 (local.get $out)
              (call $column_int64 (local.get $statement) (local.get $column)))
            (br $described)))
        (if (i32.eq (local.get $type) (global.get $FLOAT))
          (then
            (f64.store offset=8 (local.get $out)
              (call $column_double (local.get $statement) (local.get $column)))
            (br $described)))
        (i32.store offset=8 (local.get $out)
          (call $column_blob (local.get $statement) (local.get $column)))
        (i32.store offset=4 (local.get $out)
          (call $column_bytes (local.get $statement) (local.get $column))))
      (local.set $out (i32.add (local.get $out) (i32.const 16)))
      (local.set $column (i32.add (local.get $column) (i32.const 1)))
      (br $more))
    unreachable))

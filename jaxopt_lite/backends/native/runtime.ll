; The handler that XLA calls for every kernel. It is LLVM IR so that no C compiler is needed.
; The XLA types are those of xla/ffi/api/c_api.h, which jaxlib ships, and `call.py` checks its version.

%Version = type { i64, ptr, i32, i32 }
; size, extension, version, internal API, functions
%Api = type { i64, ptr, %Version, ptr, [16 x ptr] }
; size, extension, count, types, items
%List = type { i64, ptr, i64, ptr, ptr }
; size, extension, count, types, names, items
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }
; size, extension, API, context, stage, operands, results, attributes, future
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes, ptr }
; size, extension, dtype, data
%Buffer = type { i64, ptr, i32, ptr }
; dtype, count, data
%Array = type { i32, i64, ptr }
; size, version, traits, type of the state
%Metadata = type { i64, %Version, i32, i64 }
; size, type, next, metadata
%Extension = type { i64, i32, ptr, ptr }

; lanes, bytes of scratch, setup, begin, step, finish, fetch, deliver
%Kernel = type { i64, i64, ptr, ptr, ptr, ptr, ptr, ptr }
; key, executables that use it, kernel
%Slot = type { i64, i64, ptr }
; The one attribute: key, problems, problems worth a thread, the size of each `vmap`
%Call = type { i64, i64, i64, [0 x i64] }
; kernel, problems, grain, next problem, workers left, future, API, call, whether memory ran out,
; the addresses of the operands and the results
%Job = type { ptr, i64, i64, i64, i64, ptr, ptr, ptr, i64, [0 x ptr] }

@slots = global [4096 x %Slot] zeroinitializer
@minor_version = global i32 0
@state_type = global i64 0
@state_info = global { i64, ptr, ptr } { i64 24, ptr null, ptr @release }
@unknown = private constant [83 x i8] c"jaxopt_lite: this process has not compiled the kernel. Lower the solve here again.\00"
@exhausted = private constant [43 x i8] c"jaxopt_lite: no memory left for the solve.\00"

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i64 @llvm.cttz.i64(i64, i1)
declare i64 @llvm.umin.i64(i64, i64)
declare i64 @llvm.umax.i64(i64, i64)

; Call function `index` of the API. Its arguments are a size, an extension and up to four words.
define internal ptr @api(ptr %api, i64 %index, i64 %size, ptr %a, ptr %b, ptr %c, ptr %d) {
entry:
  %arguments = alloca { i64, ptr, ptr, ptr, ptr, ptr }
  %0 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } zeroinitializer, i64 %size, 0
  %1 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %0, ptr %a, 2
  %2 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %1, ptr %b, 3
  %3 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %2, ptr %c, 4
  %4 = insertvalue { i64, ptr, ptr, ptr, ptr, ptr } %3, ptr %d, 5
  store { i64, ptr, ptr, ptr, ptr, ptr } %4, ptr %arguments
  %function.at = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %index
  %function = load ptr, ptr %function.at
  %error = call ptr %function(ptr %arguments)
  ret ptr %error
}

define internal ptr @error(ptr %api, ptr %message, i64 %code) {
  %word = inttoptr i64 %code to ptr
  %error = call ptr @api(ptr %api, i64 0, i64 28, ptr %message, ptr %word, ptr null, ptr null) ; Error_Create
  ret ptr %error
}

; XLA asks a handler for its version through an extension of the frame. Says whether it did.
define internal i1 @describe(ptr %frame) {
  %extension.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension.at
  %absent = icmp eq ptr %extension, null
  br i1 %absent, label %no, label %present
present:
  %type.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %type = load i32, ptr %type.at
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %answer, label %no
answer:
  %metadata.at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %minor = load i32, ptr @minor_version
  %version = insertvalue %Version { i64 24, ptr null, i32 0, i32 0 }, i32 %minor, 3
  %version.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store %Version %version, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits.at
  %state = load i64, ptr @state_type
  %state.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 3
  store i64 %state, ptr %state.at
  ret i1 true
no:
  ret i1 false
}

define internal ptr @call_of(ptr %frame) {
  %items.at = getelementptr %Frame, ptr %frame, i64 0, i32 7, i32 5
  %items = load ptr, ptr %items.at
  %array = load ptr, ptr %items
  %data.at = getelementptr %Array, ptr %array, i64 0, i32 2
  %call = load ptr, ptr %data.at
  ret ptr %call
}

; The slot that holds the kernel of a call, or null. The search starts at the key's remainder.
define internal ptr @slot_of(ptr %call) {
entry:
  %key = load i64, ptr %call
  br label %probe
probe:
  %tried = phi i64 [0, %entry], [%more, %missed]
  %sum = add i64 %key, %tried
  %place = and i64 %sum, 4095
  %slot = getelementptr %Slot, ptr @slots, i64 %place
  %held = load atomic i64, ptr %slot acquire, align 8
  %found = icmp eq i64 %held, %key
  br i1 %found, label %hit, label %missed
missed:
  %more = add i64 %tried, 1
  %full = icmp eq i64 %more, 4096
  br i1 %full, label %none, label %probe
hit:
  ret ptr %slot
none:
  ret ptr null
}

; An executable holds its kernel from its creation to `release`.
define ptr @instantiate(ptr %frame) {
  %described = call i1 @describe(ptr %frame)
  br i1 %described, label %done, label %find
find:
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %call = call ptr @call_of(ptr %frame)
  %slot = call ptr @slot_of(ptr %call)
  %missing = icmp eq ptr %slot, null
  br i1 %missing, label %refuse, label %hold
refuse:
  %refusal = call ptr @error(ptr %api, ptr @unknown, i64 5) ; NOT_FOUND
  ret ptr %refusal
hold:
  %users.at = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %users = atomicrmw add ptr %users.at, i64 1 seq_cst
  %context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context.at
  %error = call ptr @api(ptr %api, i64 7, i64 48, ptr %context, ptr null, ptr @state_type, ptr %slot) ; State_Set
  ret ptr %error
done:
  ret ptr null
}

define internal void @release(ptr %slot) {
  %users.at = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %users = atomicrmw sub ptr %users.at, i64 1 seq_cst
  ret void
}

; Copy the addresses of a list's buffers. Returns the end of the copy.
define internal ptr @addresses(ptr %list, ptr %target) {
entry:
  %count.at = getelementptr %List, ptr %list, i64 0, i32 2
  %count = load i64, ptr %count.at
  %items.at = getelementptr %List, ptr %list, i64 0, i32 4
  %items = load ptr, ptr %items.at
  br label %test
test:
  %k = phi i64 [0, %entry], [%following, %copy]
  %place = getelementptr ptr, ptr %target, i64 %k
  %left = icmp ult i64 %k, %count
  br i1 %left, label %copy, label %done
copy:
  %buffer.at = getelementptr ptr, ptr %items, i64 %k
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data.at
  store ptr %data, ptr %place
  %following = add i64 %k, 1
  br label %test
done:
  ret ptr %place
}

; The threads that a call deserves: one for each share of the problems that is worth it.
define internal i64 @threads_for(ptr %api, ptr %context, i64 %shares) {
  %threads.at = alloca i64
  store i64 1, ptr %threads.at
  %several = icmp ugt i64 %shares, 1
  br i1 %several, label %ask, label %done
ask:
  %error = call ptr @api(ptr %api, i64 12, i64 32, ptr %context, ptr %threads.at, ptr null, ptr null) ; ThreadPool_NumThreads
  %failed = icmp ne ptr %error, null
  br i1 %failed, label %no.pool, label %done
no.pool:
  call ptr @api(ptr %api, i64 2, i64 24, ptr %error, ptr null, ptr null, ptr null) ; Error_Destroy
  br label %done
done:
  %threads = load i64, ptr %threads.at
  %useful = call i64 @llvm.umin.i64(i64 %threads, i64 %shares)
  %some = call i64 @llvm.umax.i64(i64 %useful, i64 1)
  ret i64 %some
}

define internal ptr @new_future(ptr %api) {
  %arguments = alloca { i64, ptr, ptr }
  store { i64, ptr, ptr } { i64 24, ptr null, ptr null }, ptr %arguments
  %create.at = getelementptr %Api, ptr %api, i64 0, i32 4, i64 13 ; Future_Create
  %create = load ptr, ptr %create.at
  call ptr %create(ptr %arguments)
  %future.at = getelementptr { i64, ptr, ptr }, ptr %arguments, i64 0, i32 2
  %future = load ptr, ptr %future.at
  ret ptr %future
}

; Start workers on XLA's pool, and be one. Nobody waits for another, which could starve the pool:
; the last to finish completes the call's future.
define ptr @execute(ptr %frame) {
entry:
  %described = call i1 @describe(ptr %frame)
  br i1 %described, label %done, label %allocate
allocate:
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context.at
  %call = call ptr @call_of(ptr %frame)
  %operands = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %operand.count.at = getelementptr %List, ptr %operands, i64 0, i32 2
  %operand.count = load i64, ptr %operand.count.at
  %result.count.at = getelementptr %List, ptr %results, i64 0, i32 2
  %result.count = load i64, ptr %result.count.at
  %arrays = add i64 %operand.count, %result.count
  %words = add i64 %arrays, 9
  %job = call ptr @calloc(i64 %words, i64 8)
  %no.job = icmp eq ptr %job, null
  br i1 %no.job, label %refuse, label %prepare
refuse:
  %refusal = call ptr @error(ptr %api, ptr @exhausted, i64 8) ; RESOURCE_EXHAUSTED
  ret ptr %refusal
prepare:
  %slot = call ptr @slot_of(ptr %call)
  %kernel.at = getelementptr %Slot, ptr %slot, i64 0, i32 2
  %kernel = load ptr, ptr %kernel.at
  %total.at = getelementptr %Call, ptr %call, i64 0, i32 1
  %total = load i64, ptr %total.at
  %share.at = getelementptr %Call, ptr %call, i64 0, i32 2
  %share = load i64, ptr %share.at
  %shares = udiv i64 %total, %share
  %threads = call i64 @threads_for(ptr %api, ptr %context, i64 %shares)
  %future = call ptr @new_future(ptr %api)
  %future.at = getelementptr %Frame, ptr %frame, i64 0, i32 8
  store ptr %future, ptr %future.at
  ; Workers take so many problems at a time that they seldom meet, and still end together.
  %portions = mul i64 %threads, 16
  %portion = udiv i64 %total, %portions
  %limited = call i64 @llvm.umin.i64(i64 %portion, i64 256)
  %grain = call i64 @llvm.umax.i64(i64 %limited, i64 1)
  %j0 = insertvalue %Job zeroinitializer, ptr %kernel, 0
  %j1 = insertvalue %Job %j0, i64 %total, 1
  %j2 = insertvalue %Job %j1, i64 %grain, 2
  %j4 = insertvalue %Job %j2, i64 %threads, 4
  %j5 = insertvalue %Job %j4, ptr %future, 5
  %j6 = insertvalue %Job %j5, ptr %api, 6
  %j7 = insertvalue %Job %j6, ptr %call, 7
  store %Job %j7, ptr %job
  %first = getelementptr %Job, ptr %job, i64 0, i32 9
  %middle = call ptr @addresses(ptr %operands, ptr %first)
  call ptr @addresses(ptr %results, ptr %middle)
  br label %test
test:
  %started = phi i64 [1, %prepare], [%more, %next]
  %wanted = icmp ult i64 %started, %threads
  br i1 %wanted, label %start, label %join
start:
  %error = call ptr @api(ptr %api, i64 11, i64 40, ptr %context, ptr @worker, ptr %job, ptr null) ; ThreadPool_Schedule
  %failed = icmp ne ptr %error, null
  br i1 %failed, label %instead, label %next
instead:
  call ptr @api(ptr %api, i64 2, i64 24, ptr %error, ptr null, ptr null, ptr null) ; Error_Destroy
  call void @worker(ptr %job)
  br label %next
next:
  %more = add i64 %started, 1
  br label %test
join:
  call void @worker(ptr %job)
  br label %done
done:
  ret ptr null
}

define internal void @worker(ptr %job) {
entry:
  %kernel = load ptr, ptr %job
  %bytes.at = getelementptr %Kernel, ptr %kernel, i64 0, i32 1
  %bytes = load i64, ptr %bytes.at
  %padded = add i64 %bytes, 64
  %memory = call ptr @calloc(i64 %padded, i64 1)
  %starved.at = getelementptr %Job, ptr %job, i64 0, i32 8
  %no.memory = icmp eq ptr %memory, null
  br i1 %no.memory, label %starve, label %work
starve:
  store atomic i64 1, ptr %starved.at seq_cst, align 8
  br label %leave
work:
  %address = ptrtoint ptr %memory to i64
  %negative = sub i64 0, %address
  %gap = and i64 %negative, 63
  %scratch = getelementptr i8, ptr %memory, i64 %gap
  call void @drain(ptr %job, ptr %scratch)
  call void @free(ptr %memory)
  br label %leave
leave:
  %workers.at = getelementptr %Job, ptr %job, i64 0, i32 4
  %workers = atomicrmw sub ptr %workers.at, i64 1 seq_cst
  %last = icmp eq i64 %workers, 1
  br i1 %last, label %close, label %done
close:
  %fields = load %Job, ptr %job
  call void @free(ptr %job)
  %future = extractvalue %Job %fields, 5
  %api = extractvalue %Job %fields, 6
  %starved = extractvalue %Job %fields, 8
  %failed = icmp ne i64 %starved, 0
  br i1 %failed, label %fail, label %succeed
fail:
  %error = call ptr @error(ptr %api, ptr @exhausted, i64 8) ; RESOURCE_EXHAUSTED
  call ptr @api(ptr %api, i64 15, i64 32, ptr %future, ptr %error, ptr null, ptr null) ; Future_SetError
  br label %done
succeed:
  call ptr @api(ptr %api, i64 14, i64 24, ptr %future, ptr null, ptr null, ptr null) ; Future_SetAvailable
  br label %done
done:
  ret void
}

; The next problem of a worker's `range`, which it renews from the job. -1 if there is none left.
define internal i64 @take(ptr %job, ptr %range) {
entry:
  %end.at = getelementptr i64, ptr %range, i64 1
  %held = load i64, ptr %range
  %end = load i64, ptr %end.at
  %has = icmp ult i64 %held, %end
  br i1 %has, label %give, label %renew
renew:
  %total.at = getelementptr %Job, ptr %job, i64 0, i32 1
  %total = load i64, ptr %total.at
  %grain.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %grain = load i64, ptr %grain.at
  %next.at = getelementptr %Job, ptr %job, i64 0, i32 3
  %first = atomicrmw add ptr %next.at, i64 %grain monotonic
  %beyond = add i64 %first, %grain
  %limit = call i64 @llvm.umin.i64(i64 %beyond, i64 %total)
  store i64 %limit, ptr %end.at
  %any = icmp ult i64 %first, %total
  br i1 %any, label %give, label %none
give:
  %row = phi i64 [%held, %entry], [%first, %renew]
  %following = add i64 %row, 1
  store i64 %following, ptr %range
  ret i64 %row
none:
  store i64 %limit, ptr %range
  ret i64 -1
}

; The pool of lanes, which are bits here: when a problem ends, its lane takes the next.
define internal void @drain(ptr %job, ptr %scratch) {
entry:
  %rows = alloca [64 x i64]
  %range = alloca [2 x i64]
  store [2 x i64] zeroinitializer, ptr %range
  %table = load ptr, ptr %job
  %kernel = load %Kernel, ptr %table
  %lanes = extractvalue %Kernel %kernel, 0
  %setup = extractvalue %Kernel %kernel, 2
  %begin = extractvalue %Kernel %kernel, 3
  %step = extractvalue %Kernel %kernel, 4
  %finish = extractvalue %Kernel %kernel, 5
  %fetch = extractvalue %Kernel %kernel, 6
  %deliver = extractvalue %Kernel %kernel, 7
  %operands = getelementptr %Job, ptr %job, i64 0, i32 9
  %call.at = getelementptr %Job, ptr %job, i64 0, i32 7
  %call = load ptr, ptr %call.at
  %shape = getelementptr %Call, ptr %call, i64 0, i32 3
  %unused = sub i64 64, %lanes
  %all = lshr i64 -1, %unused
  call i64 %setup(ptr %scratch, ptr %operands, i64 %all)
  br label %refill

refill:
  %kept = phi i64 [0, %entry], [%going, %emptying]
  %free = xor i64 %kept, %all
  br label %filling
filling:
  %idle = phi i64 [%free, %refill], [%still.idle, %fill]
  %full = icmp eq i64 %idle, 0
  br i1 %full, label %filled, label %ask
ask:
  %row = call i64 @take(ptr %job, ptr %range)
  %drained = icmp slt i64 %row, 0
  br i1 %drained, label %filled, label %fill
fill:
  %lane = call i64 @llvm.cttz.i64(i64 %idle, i1 true)
  %row.at = getelementptr i64, ptr %rows, i64 %lane
  store i64 %row, ptr %row.at
  call void %fetch(ptr %scratch, ptr %operands, ptr %shape, i64 %lane, i64 %row)
  %idle.below = sub i64 %idle, 1
  %still.idle = and i64 %idle, %idle.below
  br label %filling
filled:
  %active = xor i64 %idle, %all
  %fresh = xor i64 %idle, %free
  %empty = icmp eq i64 %active, 0
  br i1 %empty, label %done, label %start
start:
  %begun = call i64 %begin(ptr %scratch, ptr %operands, i64 %fresh)
  %starting = and i64 %begun, %fresh
  %ready = or i64 %starting, %kept
  br label %stepping

stepping:
  %going = phi i64 [%ready, %start], [%still.going, %advance]
  %all.going = icmp eq i64 %going, %active
  br i1 %all.going, label %advance, label %close
advance:
  %running = call i64 %step(ptr %scratch, ptr %operands, i64 %active)
  %still.going = and i64 %running, %active
  br label %stepping

close:
  %ended = xor i64 %going, %active
  call i64 %finish(ptr %scratch, ptr %operands, i64 %ended)
  br label %emptying
emptying:
  %waiting = phi i64 [%ended, %close], [%still.waiting, %empty.one]
  %emptied = icmp eq i64 %waiting, 0
  br i1 %emptied, label %refill, label %empty.one
empty.one:
  %ended.lane = call i64 @llvm.cttz.i64(i64 %waiting, i1 true)
  %ended.row.at = getelementptr i64, ptr %rows, i64 %ended.lane
  %ended.row = load i64, ptr %ended.row.at
  call void %deliver(ptr %scratch, ptr %operands, ptr %shape, i64 %ended.lane, i64 %ended.row)
  %waiting.below = sub i64 %waiting, 1
  %still.waiting = and i64 %waiting, %waiting.below
  br label %emptying
done:
  ret void
}

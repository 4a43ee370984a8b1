//! The units of work. The first five are PostgreSQL's own.

macro_rules! units {
    ($($variant:ident $name:literal $typical:literal $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Unit {
            $(#[doc = $meaning] $variant,)*
        }

        impl Unit {
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }

            pub fn meaning(self) -> &'static str {
                [$($meaning),*][self as usize]
            }

            /// An order of magnitude, in milliseconds. It only settles what the measurements leave open.
            pub(crate) fn typical(self) -> f64 {
                [$($typical),*][self as usize] * 1e-6
            }
        }
    };
}

units! {
    SeqPage "seq_page_cost" 1800.0 "reading the next page into shared buffers",
    RandomPage "random_page_cost" 2000.0 "reading a page out of order into shared buffers",
    Tuple "cpu_tuple_cost" 25.0 "scanning a row",
    IndexTuple "cpu_index_tuple_cost" 40.0 "scanning an index entry",
    Operator "cpu_operator_cost" 4.0 "an operator on integers, floats or dates",
    CachedPage "cached_page" 100.0 "visiting a page in shared buffers",
    Column "column" 3.0 "unpacking a column of a row",
    Visibility "visibility" 5.0 "checking a row on a page that is not all visible",
    IndexProbe "index_probe" 30.0 "one comparison on the way down an index",
    HeapFetch "heap_fetch" 40.0 "fetching a row by its place",
    BitmapEntry "bitmap_entry" 20.0 "setting a row in a bitmap",
    PageMiss "page_cache_miss" 65.0 "a visit to a page that the CPU's caches lack, per doubling of the pages",
    MemoryMiss "memory_cache_miss" 12.0 "a look into a hash table that the CPU's caches lack, per doubling of its size",
    Row "row" 6.0 "passing a row to the next node",
    NumericCompare "numeric_compare" 30.0 "comparing numerics",
    NumericArithmetic "numeric_arithmetic" 70.0 "adding, multiplying or casting numerics",
    NumericDivide "numeric_divide" 100.0 "dividing numerics",
    NumericSum "numeric_sum" 30.0 "adding a numeric to a sum or an average",
    TextCompare "text_compare" 10.0 "testing text for equality",
    TextOrder "text_order" 30.0 "comparing text by the database's collation",
    Function "function" 60.0 "another built-in function on text or other long values",
    PatternByte "pattern_byte" 1.5 "a byte of text that LIKE or such a function goes through",
    RegexByte "regex_byte" 10.0 "a byte of text that a regular expression goes through",
    Procedure "procedure" 300.0 "a function in a procedural language, per 100 of its COST",
    Transition "transition" 5.0 "adding a row to any other aggregate",
    HashInsert "hash_insert" 80.0 "putting a row in a join's hash table",
    HashProbe "hash_probe" 30.0 "looking a row up in a join's hash table",
    HashMatch "hash_match" 30.0 "finding a row in a join's hash table",
    SharedHash "shared_hash" 15.0 "what a parallel hash table adds to a row",
    GroupProbe "group_probe" 70.0 "looking a row's group up, per key",
    GroupInsert "group_insert" 300.0 "starting and finishing a hashed group",
    CopyColumn "copy_column" 8.0 "packing a column into a stored row",
    SpillRow "spill_row" 30.0 "writing a row to a temporary file and reading it back",
    SpillByte "spill_byte" 1.0 "the same for each of its bytes",
    SortRow "sort_row" 30.0 "taking a row through a sort",
    SortCompare "sort_compare" 7.0 "one comparison of a sort on its first key",
    SortTie "sort_tie" 25.0 "one comparison of a sort that goes to the rows themselves",
    MergeRow "merge_row" 25.0 "advancing one side of a merge",
    StoredRow "stored_row" 20.0 "reading a row back from memory",
    Rescan "rescan" 200.0 "restarting a node",
    WindowRow "window_row" 240.0 "a row of a window function",
    WrittenRow "written_row" 500.0 "inserting, updating or deleting a row or an index entry",
    NodeStart "node_start" 5000.0 "starting and ending a node",
    Clock "clock" 50.0 "timing one row of one node under EXPLAIN ANALYZE",
    GatherStart "gather_start" 3e6 "setting up parallel workers",
    WorkerStart "worker_start" 1.5e6 "starting and ending one of them",
    GatherRow "gather_row" 80.0 "sending a row from a worker",
    JitLoad "jit_load" 1e7 "loading the JIT compiler in a process",
    JitExpression "jit_expression" 4e5 "compiling an expression",
    JitStep "jit_step" 1.2e5 "compiling one step of it",
    JitInline "jit_inline" 3e6 "preparing to inline functions",
    OptimizedExpression "jit_optimized_expression" 1.5e6 "compiling an expression with optimisation",
    OptimizedStep "jit_optimized_step" 2.5e6 "compiling one step of it with optimisation",
    JitOperator "jit_operator" 1.0 "an operator in optimised code",
    JitColumn "jit_column" 2.5 "unpacking a column in optimised code",
    Millisecond "paid_call" 1e6 "a millisecond of a function whose time is registered",
}

impl Unit {
    /// Whether a calibration measures it.
    pub fn is_measured(self) -> bool {
        self != Self::Millisecond
    }

    /// The unit that takes its place in optimised code.
    pub fn optimized(self) -> Self {
        match self {
            Self::Operator | Self::Transition => Self::JitOperator,
            Self::Column => Self::JitColumn,
            other => other,
        }
    }

    /// How far one use may differ from the typical one, as a share. These cover many functions.
    pub(crate) fn variety(self) -> f64 {
        match self {
            Self::Procedure | Self::WrittenRow => 1.5,
            Self::Function | Self::RegexByte => 0.7,
            Self::Millisecond => 0.25,
            _ => 0.0,
        }
    }
}

/* The static binary aborts on a panic, so it does without the tables for unwinding. Cargo does not notice a
   change to this file: touch master/src/main.rs. */
SECTIONS { /DISCARD/ : { *(.eh_frame) *(.gcc_except_table*) } } INSERT AFTER .text;

/* With RUST_BACKTRACE set, every error asks for a backtrace, and the unwinder would abort. Any function that ignores
   its arguments gives an empty one. */
_Unwind_Backtrace = getpid;

#include "board.h"

#define SYSTICK_CONTROL (*(volatile uint32_t *)0xE000E010)
#define SYSTICK_RELOAD (*(volatile uint32_t *)0xE000E014)
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define TICK_MASK 0xFFFFFFu
#define UNTOUCHED 0xA5A5A5A5u

/* Arm's semihosting, by which QEMU prints and exits for the program. */
enum { SYS_WRITE0 = 0x04, SYS_EXIT = 0x18, EXIT_FAILED = 0x20023, EXIT_DONE = 0x20026 };

extern uint32_t bss_start[], bss_end[], stack_top[];

static void call_host(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

void board_print(const char *text)
{
    call_host(SYS_WRITE0, (uintptr_t)text);
}

void board_print_number(uint32_t number)
{
    char digits[11], *first = &digits[10];
    *first = '\0';
    do
        *--first = (char)('0' + number % 10);
    while (number /= 10);
    board_print(first);
}

/* Under `-icount shift=10` each instruction takes 1,024 ns, which is many ticks. */
uint32_t board_instructions(uint32_t before, uint32_t after)
{
    const uint32_t ticks_in_125 = 128 * CLOCK_MHZ;
    uint32_t ticks = (before - after) & TICK_MASK;
    return (125 * ticks + ticks_in_125 / 2) / ticks_in_125 - 1; /* one is the reading itself */
}

uintptr_t board_stack_low(void)
{
    const uint32_t *word = bss_end;
    while (*word == UNTOUCHED)
        word++;
    return (uintptr_t)word;
}

static void reset(void)
{
    volatile uint32_t *word = bss_start;
    while (word < bss_end)
        *word++ = 0;
    while ((uintptr_t)word < board_stack_pointer())
        *word++ = UNTOUCHED;
#ifdef __ARM_FP
    COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\n isb" ::: "memory");
#endif
    SYSTICK_RELOAD = TICK_MASK;
    SYSTICK_CONTROL = 5; /* on, with the core's clock and no interrupt */
    call_host(SYS_EXIT, main() ? EXIT_FAILED : EXIT_DONE);
}

static void fault(void)
{
    board_print("the core faulted\n");
    call_host(SYS_EXIT, EXIT_FAILED);
}

static const struct {
    uint32_t *stack;
    void (*reset)(void), (*nmi)(void), (*hard_fault)(void);
} vectors __attribute__((section(".vectors"), used)) = {stack_top, reset, fault, fault};

/* What a program needs of a Cortex-M under QEMU: a console, and ways to measure itself. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

/* SysTick's current value, which counts down. */
#define BOARD_TICKS (*(volatile uint32_t *)0xE000E018)

int main(void);

void board_print(const char *text);
void board_print_number(uint32_t number);

/* The instructions between two readings of BOARD_TICKS, if there were fewer than 600,000. */
uint32_t board_instructions(uint32_t before, uint32_t after);

/* The lowest address that the stack has reached. */
uintptr_t board_stack_low(void);

static inline __attribute__((always_inline)) uintptr_t board_stack_pointer(void)
{
    uintptr_t pointer;
    __asm__ volatile("mov %0, sp" : "=r"(pointer));
    return pointer;
}

#endif

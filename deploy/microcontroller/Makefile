# Runs a network of nodes from `kiss explain` on an emulated Cortex-M. See docs/export.md.
#
#     make -f deploy/microcontroller/Makefile TABLE=explained CORE=cortex-m0 size run

TABLE = explained
CORE = cortex-m0
NODES = 15
SLOTS = 12000
SEED = 1
OPTIMISE = -Os
OUT = $(TABLE)/$(CORE)

# QEMU warns unless a board's Ethernet port has a peer. This one reaches nothing.
UNPLUGGED = -nic user,restrict=on

ifeq ($(CORE),cortex-m0)
BOARD = -machine microbit -global nrf51-soc.sram-size=131072
CLOCK_MHZ = 16
else ifeq ($(CORE),cortex-m3)
BOARD = -machine mps2-an385 $(UNPLUGGED)
CLOCK_MHZ = 25
else ifeq ($(CORE),cortex-m4)
BOARD = -machine mps2-an386 $(UNPLUGGED)
CLOCK_MHZ = 25
FPU = -mfloat-abi=hard -mfpu=fpv4-sp-d16
else
$(error CORE is $(CORE), and must be cortex-m0, cortex-m3 or cortex-m4)
endif
ifeq ($(wildcard $(TABLE)/table.h),)
$(error $(TABLE) has no table.h; set TABLE to a folder that `kiss explain` wrote)
endif

HERE := $(dir $(lastword $(MAKEFILE_LIST)))
# No C library is linked. libgcc has the arithmetic that the core lacks.
BUILD = arm-none-eabi-gcc -mcpu=$(CORE) -mthumb $(FPU) $(OPTIMISE) -std=c99 -ffreestanding \
	-Wall -Wextra -pedantic -Werror -nostdlib -Wl,--gc-sections -T $(HERE)memory.ld -I $(TABLE)

.PHONY: run size
.SILENT:

run:
	mkdir -p $(OUT)
	$(BUILD) -DNODES=$(NODES) -DSLOTS=$(SLOTS) -DSEED=$(SEED) -DCLOCK_MHZ=$(CLOCK_MHZ) \
		$(addprefix $(HERE),board.c network.c node.c) -lgcc -o $(OUT)/network.elf
	qemu-system-arm $(BOARD) -nodefaults -display none -icount shift=10 -chardev stdio,id=console \
		-semihosting-config enable=on,chardev=console -kernel $(OUT)/network.elf </dev/null

# The node alone, with all that it takes from libgcc.
size:
	mkdir -p $(OUT)
	$(BUILD) -e node_step -u node_start $(HERE)node.c -lgcc -o $(OUT)/node.elf
	arm-none-eabi-size $(OUT)/node.elf

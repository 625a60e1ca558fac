// The theme is the system's until the button is pressed.
const root = document.documentElement;

export function setUpTheme(button) {
  root.dataset.theme = localStorage.getItem('theme') ?? '';
  button.addEventListener('click', () => {
    const isDark = root.dataset.theme ? root.dataset.theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches;
    root.dataset.theme = isDark ? 'light' : 'dark';
    localStorage.setItem('theme', root.dataset.theme);
  });
}
